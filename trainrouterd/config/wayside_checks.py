"""Rules for limits, sensors and feeds that involve more than one setting."""

from collections.abc import Iterator

from trainrouterd.config.models import Config
from trainrouterd.config.values import Amount
from trainrouterd.config.wayside import NUMBER_STALE_S, Feed, Window
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import Key, SettingError

Faults = Iterator[SettingError]

FOR_NUMBERS = {"serial", "baud", "file", "above", "hold", "release", "warn_above", "unit"}
NEEDS = {"credentials_file": "rtsp", "interval": "file", "offset": "file", "scale": "file"}


def check(config: Config) -> Faults:
    yield from _limits(config)
    yield from _capacities(config)
    yield from _sensors(config)
    for name, feed in config.feeds.items():
        yield from _feed(config, name, feed)
    if config.cab.player_format != "original" and not config.cab.player:
        yield SettingError(("cab", "player_format"), "it is for a player; add player")
    if config.areas and not config.position:
        yield SettingError(("areas",), "they need the train's position; add [position]")
    for index, area in enumerate(config.areas):
        yield from _window(("areas", index), area)
        if area.group and area.group.num_addresses > 1:
            yield SettingError(("areas", index, "group"), "name one group, not a range")


def _limits(config: Config) -> Faults:
    seen: set[object] = set()
    for index, limit in enumerate(config.limits):
        for port in limit.port:
            yield from _port(config, ("limits", index, "port"), port)
            covered = {(port, limit.source, zone) for zone in limit.zone or [""]}
            if covered & seen:
                yield SettingError(
                    ("limits", index, "source"), f"{limit.source} has a limit on {port} already"
                )
            seen |= covered
        yield from _burst(("limits", index), limit.burst, limit.rate.in_bits)


def _capacities(config: Config) -> Faults:
    for name, port in config.ports.items():
        yield from _port(config, ("ports", name), name)
        if port.capacity == "measured" and name not in config.media:
            yield SettingError(
                ("ports", name, "capacity"), "only a medium is measured; give a rate"
            )
        in_bits = port.capacity == "measured" or port.capacity.in_bits
        yield from _burst(("ports", name), port.burst, in_bits)


def _port(config: Config, key: Key, name: str) -> Faults:
    if name not in (ports := config.port_names):
        yield SettingError(key, f'there is no port "{name}"; {suggestion(name, ports)}')


def _burst(key: Key, burst: Amount | None, in_bits: bool) -> Faults:
    if burst and burst.in_bits != in_bits:
        example = "64 kB" if in_bits else "20 packets"
        yield SettingError((*key, "burst"), f'count it as the rate does, as in "{example}"')


def _sensors(config: Config) -> Faults:
    owners: dict[object, str] = {}
    for name, sensor in config.sensors.items():
        if (owner := owners.setdefault(sensor.address, name)) != name:
            yield SettingError(("sensors", name, "address"), f"it is {owner}'s; give each its own")


def _feed(config: Config, name: str, feed: Feed) -> Faults:
    key, given = ("feeds", name), feed.model_fields_set
    if not (sensor := config.sensors.get(name)):
        yield SettingError(key, f"a feed goes by its sensor's name; add [sensors.{name}]")
    elif sensor.address.num_addresses > 1 or not int(sensor.address.network_address):
        yield SettingError(("sensors", name, "address"), "it has a feed, so give one address")
    if "format" not in given and not feed.rtsp:
        yield SettingError((*key, "format"), "this key is required; add it")
        return
    yield from _source(key, feed)
    for extra in sorted(given & FOR_NUMBERS) if feed.format != "number" else ():
        yield SettingError((*key, extra), 'it is for format = "number"; remove it')
    if given & {"hold", "release"} and feed.above is None:
        yield SettingError((*key, "above"), "hold and release need a threshold; add it")
    if feed.stale_after is not None and feed.stale_after < 0.1:
        yield SettingError((*key, "stale_after"), "the least is 100ms")
    if not (feed.windows or feed.group):
        yield SettingError(key, "no train would get it; add windows, or a group")
    if feed.group and feed.group.num_addresses > 1:
        yield SettingError((*key, "group"), "name one group, not a range")
    if feed.traffic_class and feed.traffic_class not in config.classes:
        fix = suggestion(feed.traffic_class, list(config.classes))
        yield SettingError((*key, "class"), f"there is no such class; {fix}")
    for index, window in enumerate(feed.windows):
        yield from _window((*key, "windows", index), window)


def _source(key: Key, feed: Feed) -> Faults:
    given = feed.model_fields_set
    for extra, needed in NEEDS.items():
        if extra in given and needed not in given:
            yield SettingError((*key, extra), f"it goes with {needed}; add that, or remove this")
    if feed.rtsp and feed.format == "number":
        yield SettingError((*key, "format"), "rtsp gives video; remove this key")
    for one, other in (("rtsp", "udp"), ("file", "udp"), ("file", "serial")):
        if one in given and other in given:
            yield SettingError((*key, other), f"the feed comes from {one} already; remove one")
    if feed.format in ("mpegts", "rtp") and not (feed.udp or feed.rtsp):
        yield SettingError((*key, "udp"), "give the port to which the camera sends, or its rtsp")
    if feed.sdp_file and (feed.format != "rtp" or feed.rtsp):
        yield SettingError((*key, "sdp_file"), 'it is for format = "rtp" by udp; remove it')
    if feed.udp and feed.udp.address.is_multicast and feed.udp.address.version == 6:
        yield SettingError((*key, "udp"), "a sensor has an IPv4 address, so name an IPv4 group")
    if feed.interval < 0.02:
        yield SettingError((*key, "interval"), "the least is 20ms")
    elif feed.file and feed.interval >= (feed.stale_after or NUMBER_STALE_S):
        yield SettingError((*key, "interval"), "the value would go stale; set a longer stale_after")
    if not feed.scale:
        yield SettingError((*key, "scale"), "every value would be 0; give another scale")


def _window(key: Key, window: Window) -> Faults:
    if window.start > window.end:
        yield SettingError((*key, "end"), "put the lower post in start, whatever the direction")
