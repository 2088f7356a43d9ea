"""Reads what ModemManager says of a modem. No I/O.

The numbers are those of its `ModemManager-enums.h`. A property may be missing, or of another type.
"""

from collections.abc import Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any, NamedTuple, TypeVar

from trainrouterd.ritp.media.signal import NO_COVERAGE, Signal, decibels, label

MODEM = "org.freedesktop.ModemManager1.Modem"
BEARER = "org.freedesktop.ModemManager1.Bearer"

STATES = (
    *("failed", "unknown", "starting", "locked", "disabled", "disabling", "enabling", "enabled"),
    *("searching", "registered", "disconnecting", "connecting", "connected"),
)
FAILURES = {2: "no SIM", 3: "its SIM is faulty"}
LOCKS = {2: "PIN needed", 4: "PUK needed"}
HOME, ROAMING, DENIED = (1, 6, 9), (5, 7, 10), 3
TECHNOLOGIES = {0x8000: "5G", 0x34000: "LTE", 0x3E0: "3G", 0x3C00: "CDMA", 0x1E: "2G"}
NET_PORT, CELL_SOURCE = 2, 1
# Below these, silence says nothing against the modem.
WEAK_RSRP_DBM, WEAK_RSSI_DBM, WEAK_PERCENT = -115, -100, 15

T = TypeVar("T")
Properties = Mapping[str, Any]
"""By name, each with its signature."""


class Modem(NamedTuple):
    path: str
    interfaces: frozenset[str]
    model: str | None
    state: str
    trouble: str | None
    signal: Signal
    quality_percent: int | None
    bearers: Mapping[str, str | None]
    """The interface of each that is connected."""
    name_servers: tuple[IPv4Address | IPv6Address, ...]

    @property
    def has_good_signal(self) -> bool:
        if self.signal.rsrp_dbm is not None:
            return self.signal.rsrp_dbm > WEAK_RSRP_DBM
        if self.signal.rssi_dbm is not None:
            return self.signal.rssi_dbm > WEAK_RSSI_DBM
        return (self.quality_percent or 0) > WEAK_PERCENT


def get(properties: object, name: object, kind: type[T]) -> T:
    """Its value, or else the empty one of that kind."""
    match properties.get(name) if isinstance(properties, dict) else None:
        case (str(), value) if isinstance(value, kind):
            return value
    return kind()


def bearer_paths(interfaces: Properties) -> list[str]:
    return [each for each in get(interfaces.get(MODEM), "Bearers", list) if isinstance(each, str)]


def read(
    path: str, interfaces: Properties, bearers: Mapping[str, Properties], location: object
) -> Modem:
    own, network = interfaces.get(MODEM), interfaces.get(f"{MODEM}.Modem3gpp")
    number, registration = get(own, "State", int), get(network, "RegistrationState", int)
    state = STATES[number + 1] if -1 <= number < len(STATES) - 1 else "unknown"
    is_in = registration in HOME + ROAMING or (not network and state in STATES[9:])
    connected = {name: each for name, each in bearers.items() if get(each, "Connected", bool)}
    names = {name: get(each, "Interface", str) or None for name, each in connected.items()}
    ports = (each for each in get(own, "Ports", list) if isinstance(each, tuple | list))
    nets = [each[0] for each in ports if each[1:] in ((NET_PORT,), [NET_PORT])]
    quality = next(iter(get(own, "SignalQuality", tuple)), None)
    return Modem(
        path=path,
        interfaces=frozenset(each for each in (*nets, *names.values()) if isinstance(each, str)),
        model=label(f"{get(own, 'Manufacturer', str)} {get(own, 'Model', str)}"),
        state=state,
        trouble=_trouble(own, state, registration, is_in),
        signal=_signal(interfaces, registration, location) if is_in else Signal(),
        quality_percent=quality if is_in and type(quality) is int and 0 <= quality <= 100 else None,
        bearers=names,
        name_servers=_name_servers(connected),
    )


def _trouble(own: object, state: str, registration: int, is_in: bool) -> str | None:
    if state == "failed":
        return FAILURES.get(get(own, "StateFailedReason", int), "the modem has failed")
    if state == "locked":
        return LOCKS.get(get(own, "UnlockRequired", int), "its SIM is locked")
    if state in STATES[:7]:
        return f"the modem is {'starting' if state == 'unknown' else state}"
    if not is_in:
        return "denied by the network" if registration == DENIED else NO_COVERAGE
    return None if state == "connected" else "the modem is registered, but not connected"


def _signal(interfaces: Properties, registration: int, location: object) -> Signal:
    network, measured = (interfaces.get(f"{MODEM}.{each}") for each in ("Modem3gpp", "Signal"))
    bits = get(interfaces.get(MODEM), "AccessTechnologies", int)
    # Where 5G rides on an LTE cell, that cell holds the connection, so its figures come first.
    kinds = [get(measured, each, dict) for each in ("Lte", "Nr5g", "Umts", "Gsm")]
    figures = next((k for k in kinds if k.keys() & {"rsrp", "rssi"}), {})
    if get(interfaces.get(MODEM), "SignalQuality", tuple) == (0, True):
        figures = {}  # ModemManager keeps the last ones when the modem can measure nothing
    rsrp, rsrq, sinr, rssi = (
        decibels(figures[key][1]) if isinstance(figures.get(key), tuple) else None
        for key in ("rsrp", "rsrq", "snr", "rssi")
    )
    place = get(location, CELL_SOURCE, str).split(",")  # country, network, area, cell, ...
    return Signal(
        label(get(network, "OperatorName", str)) or label(get(network, "OperatorCode", str)),
        next((name for mask, name in TECHNOLOGIES.items() if bits & mask), None),
        label(place[3].lstrip("0")) if len(place) > 3 else None,
        registration in ROAMING if network else None,
        *(rsrp, rsrq, sinr, rssi),
    )


def _name_servers(bearers: Mapping[str, Properties]) -> tuple[IPv4Address | IPv6Address, ...]:
    found = []
    for config in (
        get(b, key, dict) for b in bearers.values() for key in ("Ip4Config", "Ip6Config")
    ):
        for key in ("dns1", "dns2"):
            with suppress(ValueError):
                found.append(ip_address(get(config, key, str)))
    return tuple(each for each in found if not each.is_unspecified)
