"""Kilometre posts, directions, speeds and train numbers, as railway people write them."""

import re
from enum import IntEnum

from trainrouterd.config.values import plain

MAX_POST_M = 20_000_000

_DECIMAL = r"\d+(?:\.\d+)?"
_KILO = r"(?:km|k|キロメートル|キロ)"
_METRE = r"(?:m|メートル)"
_MINUS = "-\N{MINUS SIGN}\N{EN DASH}\N{WHITE UP-POINTING TRIANGLE}\N{BLACK UP-POINTING TRIANGLE}"
_POSTS = (
    # 10k300m, 10+300, and the surveyor's 10k300m50 for 300.50 m
    rf"(?P<km>\d+) ?(?:{_KILO}|\+) ?(?P<m>\d{{1,3}}(?:\.\d+)?) ?{_METRE}?",
    rf"(?P<km>\d+) ?{_KILO} ?(?P<m>\d{{1,3}}){_METRE}(?P<cm>\d\d)",
    rf"(?P<km>{_DECIMAL}) ?{_KILO}",
    rf"(?P<m>{_DECIMAL}) ?{_METRE}?",
)


class Direction(IntEnum):
    """The value is the sign of the change in post."""

    UP = -1
    DOWN = 1

    def __str__(self) -> str:
        return self.name.lower()


_DIRECTIONS = dict.fromkeys(("up", "上り", "上", "のぼり"), Direction.UP) | dict.fromkeys(
    ("down", "下り", "下", "くだり"), Direction.DOWN
)


def post(value: object) -> float:
    """A kilometre post, in metres. A bare number is metres."""
    text = plain(value).lower()
    sign = -1 if text[:1] and text[0] in _MINUS else 1
    for pattern in _POSTS:
        if match := re.fullmatch(pattern, text[sign < 0 :].strip()):
            km, m, cm = (float(match.groupdict().get(part, 0)) for part in ("km", "m", "cm"))
            if (metres := round(1000 * km + m + cm / 100, 6)) <= MAX_POST_M:
                return sign * metres + 0.0
    raise ValueError(f'{value!r} is not a kilometre post; write "10k300m", "10.3km" or "10+300"')


def spell_post(post_m: float) -> str:
    whole_m = round(post_m)
    km, m = divmod(abs(whole_m), 1000)
    return f"{'-' * (whole_m < 0)}{km}k{m:03}m"


def direction(value: object) -> Direction:
    if found := _DIRECTIONS.get(plain(value).lower()):
        return found
    raise ValueError(f'{value!r} is not a direction; write "up" (toward the origin) or "down"')


def length(value: object) -> float:
    """A distance, in metres."""
    match = re.fullmatch(rf"({_DECIMAL}) ?(km|m|)", plain(value).lower())
    if not match or not 0 < float(match[1]) <= MAX_POST_M:
        raise ValueError(f'{value!r} is not a length above zero; write "50m" or "1.5km"')
    return float(match[1]) * (1000 if match[2] == "km" else 1)


def speed(value: object) -> float:
    """A speed, in metres a second."""
    match = re.fullmatch(rf"({_DECIMAL}) ?(km/?h|m/s)", plain(value).lower())
    if not match or not 0 < float(match[1]) <= 1000:
        raise ValueError(f'{value!r} is not a speed that a train could have; write "130 km/h"')
    return float(match[1]) / (1 if match[2] == "m/s" else 3.6)


def train_number(value: object) -> str:
    """In capitals. It becomes a DNS label, where a hyphen or a dot would start a host's name."""
    text = plain(value).upper()
    if not re.fullmatch(r"[^\W_]{1,12}", text):
        raise ValueError(
            f'{value!r} is not a train number; use up to 12 letters and digits: "1234M"'
        )
    return text
