"""Single values as people write them: "5 Mbit/s", "EF", "5000-5010", "192.0.2.1:4780"."""

import re
import unicodedata
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_address
from typing import NamedTuple

RITP_PORT = 4780
MAX_TARGETS = 8

_NUMBER = r"(\d{1,15}(?:\.\d{1,9})?) ?"
_PACKETS = re.compile(_NUMBER + r"(k?)(?i:packets?|pkts?|p)")
_DATA = re.compile(_NUMBER + r"([kKmMgGtT]?) ?((?i:bits?|bytes?|b))")
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PERIODS_S = {"s": 1, "sec": 1, "min": 60, "h": 3600, "day": 86400, "month": 30 * 86400}
_DURATIONS_S = _PERIODS_S | {"ms": 0.001, "m": 60, "d": 86400, "days": 86400}

_DSCP_NAMES = (
    {"be": 0, "df": 0, "le": 1, "va": 44, "ef": 46}
    | {f"cs{n}": 8 * n for n in range(8)}
    | {f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)}
)
_PROTOCOL_NAMES = {
    "icmp": 1,
    "tcp": 6,
    "udp": 17,
    "dccp": 33,
    "gre": 47,
    "esp": 50,
    "sctp": 132,
    "udplite": 136,
}


class Amount(NamedTuple):
    """A number of bits or of packets; in a rate, so many each second."""

    value: float
    in_bits: bool


class Quota(NamedTuple):
    bytes: int
    period: str
    """A "month" or a "day"."""

    def __str__(self) -> str:
        return f"{spell_size(self.bytes)}/{self.period}"


class SocketAddress(NamedTuple):
    address: IPv4Address | IPv6Address
    port: int

    def __str__(self) -> str:
        host = self.address if self.address.version == 4 else f"[{self.address}]"
        return f"{host}:{self.port}"


class NamedAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


Target = SocketAddress | NamedAddress


def plain(value: object) -> str:
    """Fold full-width forms and stray spaces, which never change what a number means."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a single number or text")
    return " ".join(unicodedata.normalize("NFKC", str(value)).split())


def _amount(text: str) -> Amount | None:
    if match := _PACKETS.fullmatch(text):
        return Amount(float(match[1]) * _MULTIPLES[match[2]], in_bits=False)
    if match := _DATA.fullmatch(text):
        bits = 8 if match[3] == "B" or match[3].lower().startswith("byte") else 1
        return Amount(float(match[1]) * _MULTIPLES[match[2].lower()] * bits, in_bits=True)
    return None


def amount(value: object) -> Amount:
    found = _amount(plain(value))
    if found is None or not found.value:
        raise ValueError(f'{value!r} is not an amount above zero; write "20 packets" or "64 kB"')
    return found


def size(value: object) -> float:
    """In bytes."""
    found = _amount(plain(value))
    if not found or not found.in_bits:
        raise ValueError(f'{value!r} is not a size; write "500 MB" or "2 GB"')
    return found.value / 8


def spell_size(count: float) -> str:
    prefix = next((each for each in "TGMk" if count >= _MULTIPLES[each.lower()]), "")
    return f"{count / _MULTIPLES[prefix.lower()]:.4g} {prefix}B"


def quota(value: object) -> Quota:
    text, _, period = (part.strip() for part in plain(value).partition("/"))
    found = _amount(text)
    if not found or not found.in_bits or found.value < 8 or period.lower() not in ("month", "day"):
        raise ValueError(f'{value!r} is not a quota above zero; write "50 GB/month" or "2 GB/day"')
    if not re.search(r"(B|(?i:bytes?))$", text):
        raise ValueError(f'{value!r} is in bits; write bytes with a capital B, as in "50 GB/month"')
    return Quota(round(found.value / 8), period.lower())


def rate(value: object) -> Amount:
    text, _, period = re.sub(r"(?i)ps$", "/s", plain(value)).partition("/")
    found = _amount(text.strip())
    period_s = _PERIODS_S.get(period.strip().lower() or "s")
    if found is None or not found.value or period_s is None:
        raise ValueError(f'{value!r} is not a rate above zero; write "5 Mbit/s" or "300 packets/s"')
    return Amount(found.value / period_s, found.in_bits)


def bit_rate(value: object) -> float:
    found = rate(value)
    if not found.in_bits:
        raise ValueError('this counts bits, not packets; write "20 kbit/s" or "100 MB/month"')
    return found.value


def share(value: object) -> float:
    """From 0 to 1."""
    match = re.fullmatch(r"(\d{1,3}(?:\.\d)?) ?%", plain(value))
    if not match or not 0 < float(match[1]) <= 100:
        raise ValueError(f'{value!r} is not a share from 0.1% to 100%; write it as in "10%"')
    return float(match[1]) / 100


def _number(value: object, names: dict[str, int], highest: int, hint: str) -> int:
    text = plain(value).lower()
    if text in names:
        return names[text]
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > highest:
        raise ValueError(f"{value!r} is not {hint}")
    return int(text)


def dscp(value: object) -> int:
    return _number(value, _DSCP_NAMES, 63, 'a DSCP; write 0 to 63, or a name such as "EF"')


def protocol(value: object) -> int:
    return _number(value, _PROTOCOL_NAMES, 255, 'a protocol; write 0 to 255, "tcp" or "udp"')


def port(value: object) -> int:
    number = _number(value, {}, 65535, "a port; write 1 to 65535")
    if not number:
        raise ValueError("0 is not a port; write 1 to 65535")
    return number


def port_range(value: object) -> tuple[int, int]:
    first, dash, last = plain(value).partition("-")
    span = port(first), port(last if dash else first)
    if span[0] > span[1]:
        raise ValueError(f'{value!r} runs backward; write "{span[1]}-{span[0]}"')
    return span


def address(value: object) -> IPv4Address:
    try:
        return IPv4Address(plain(value))
    except ValueError:
        raise ValueError(f'{value!r} is not an IPv4 address such as "198.51.100.1"') from None


def network(value: object) -> IPv4Network:
    text = plain(value)
    try:
        found = IPv4Network(text, strict=False)
    except ValueError:
        raise ValueError(
            f'{value!r} is not an IPv4 address or network such as "10.64.1.0/24"'
        ) from None
    if found.network_address != IPv4Address(text.partition("/")[0]):
        raise ValueError(f'{value!r} has host bits set; did you mean "{found}"?')
    return found


def group(value: object) -> IPv4Network:
    found = network(value)
    if not found.is_multicast:
        raise ValueError(f'{value!r} is not a multicast group or range such as "239.192.0.0/24"')
    if found.overlaps(IPv4Network("224.0.0.0/24")):
        raise ValueError("224.0.0.0/24 never leaves its LAN; name a range without it")
    return found


def socket_address(value: object, usual_port: int = RITP_PORT) -> SocketAddress:
    """An address with an optional port."""
    text = plain(value)
    host, _, number = text.rpartition(":")
    for host_text, port_part in ((text, str(usual_port)), (host, number)):
        with suppress(ValueError):
            return SocketAddress(ip_address(host_text.strip("[]")), port(port_part))
    raise ValueError(
        f'{value!r} is not an IP address and port; write it as in "192.0.2.1:{usual_port}"'
    )


def target(value: object) -> Target:
    """As `socket_address`, or a host name. A mistyped address must not pass for a name."""
    with suppress(ValueError):
        return socket_address(value)
    host, colon, number = plain(value).lower().partition(":")
    with suppress(ValueError):
        if not host.isascii():
            import idna  # its tables are large, and seldom needed

            host = idna.encode(host, uts46=True).decode()
        is_name = re.fullmatch(r"([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}\.?", host)
        if is_name and len(host) <= 253 and not re.fullmatch(r"(\d+\.){2,3}[^.]*\.?", host):
            return NamedAddress(host, port(number) if colon else RITP_PORT)
    raise ValueError(
        f"{value!r} is not an IP address or host name, with or without a port; write it as in"
        ' "192.0.2.1:4780" or "ground.example", and several as ["192.0.2.1", "192.0.2.2"]'
    )


def _targets(value: object) -> tuple[Target, ...]:
    several = value if isinstance(value, list) else [value]
    if not 0 < len(several) <= MAX_TARGETS:
        raise ValueError(f"a router has 1 to {MAX_TARGETS} addresses, not {len(several)}")
    return tuple(map(target, several))


def callees(value: object) -> dict[str | None, tuple[Target, ...]]:
    if not isinstance(value, dict):
        return {None: _targets(value)}
    if not value:
        raise ValueError('the table is empty; write it as in { w1 = "192.0.2.1" }')
    return {name(router): _targets(where) for router, where in value.items()}


def shape(value: object) -> float | str:
    if (word := plain(value).lower()) in ("measured", "off"):
        return word
    if (rate_bps := bit_rate(value)) < 8000:
        raise ValueError('the least is "8 kbit/s"')
    return rate_bps


def capacity(value: object) -> Amount | str:
    return "measured" if plain(value).lower() == "measured" else rate(value)


def reading(value: object) -> float:
    """A sensor's value. It is plain decimal, since a guess at anything else could hide an alarm."""
    if not re.fullmatch(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([eE][-+]?\d\d?)?", plain(value)):
        raise ValueError(f"{value!r:.40} is not a number such as 12.5")
    return float(plain(value))


def text(value: object) -> str:
    """A label for people. It fits a line of a log, and a datagram."""
    found = plain(value)
    if not 0 < len(found.encode()) <= 96 or not found.isprintable():
        raise ValueError("a label is 1 to 96 bytes of printable text")
    return found


def command(value: object) -> list[str]:
    """A list, so that no shell ever reads it."""
    words = value if isinstance(value, list) else []
    if not words or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise ValueError('a command is a list of words, as in ["ip", "link", "set", "wlan0", "up"]')
    return words


def listening_address(value: object, usual_port: int = RITP_PORT) -> SocketAddress:
    """As `socket_address`; a bare port means every address."""
    if plain(value).isdigit():
        return SocketAddress(IPv6Address("::"), port(value))
    return socket_address(value, usual_port)


def duration(value: object) -> float:
    """In seconds."""
    match = re.fullmatch(_NUMBER + r"([a-z]+)", plain(value).lower())
    if not match or match[2] not in _DURATIONS_S:
        raise ValueError(f'{value!r} is not a time; write "200ms", "30s", "10min" or "2h"')
    return float(match[1]) * _DURATIONS_S[match[2]]


def duration_or_off(value: object) -> float:
    return float("inf") if plain(value).lower() == "off" else duration(value)


def name(value: object) -> str:
    """A name must suit a certificate, a file name and a log line."""
    if not isinstance(value, str):
        raise ValueError(f'a name is text; put it in quotes, as in "{value}"')
    text = unicodedata.normalize("NFKC", value).strip()
    if not re.fullmatch(r"\w[\w.-]*", text) or len(text.encode()) > 64:
        raise ValueError(
            f"{value!r} is not a name; use letters, digits, '.', '_' and '-', up to 64 bytes"
        )
    return text


def interface(value: object) -> str:
    text = plain(value)
    if (
        not re.fullmatch(r"[^\s/:%\x00-\x1f]+", text)
        or len(text.encode()) > 15
        or not text.strip(".")
    ):
        raise ValueError(f"{value!r} is not an interface name; `ip link` lists them")
    return text


def host_name(value: object) -> str:
    text = name(value)
    if "." in text or text.isdigit():
        raise ValueError(f"{value!r} is not a host's name; it needs a letter, and takes no dot")
    return text


def domain(value: object) -> str:
    text = plain(value).lower().removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*", text) or len(text) > 100:
        raise ValueError(
            f'{value!r} is not a domain of up to 100 characters, such as "trains.example"'
        )
    return text
