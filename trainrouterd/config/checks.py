"""Rules that involve more than one setting."""

from collections.abc import Iterator
from itertools import pairwise

from trainrouterd.config import modem_checks, sensornet_checks, wayside_checks, zone_checks
from trainrouterd.config.models import MAX_MEDIA, Config
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import Key, SettingError

Faults = Iterator[SettingError]

MAX_SOCKET_PATH = 107
MAX_OFFSET_M = 200
MAX_CAR_LENGTH_M = 500  # one router may serve several cars
MAX_LIFETIME_S = 300
MAX_SHARES = 8
BLOCK_PREFIXES = range(16, 24)


def check(config: Config) -> Faults:
    yield from _router(config) if config.is_router else sensornet_checks.check(config)
    if config.http and not (config.http.listen.address.is_loopback or config.http.token_file):
        yield SettingError(("http", "listen"), "other hosts could reach it; add token_file")
    if config.http and bool(config.http.certificate) != bool(config.http.key):
        yield SettingError(("http",), "TLS needs both certificate and key")
    if len(bytes(config.control_socket)) > MAX_SOCKET_PATH:
        yield SettingError(
            ("control_socket",), f"a socket's path has at most {MAX_SOCKET_PATH} bytes; shorten it"
        )


def _router(config: Config) -> Faults:
    if config.formation and not (plan := config.formation.plan).fits:
        yield SettingError(
            ("formation", "offset"),
            f"give {plan.reach} to {255 - plan.reach}, or lower formation.max_formations",
        )
        return
    yield from _car(config) if config.role == "car" else _fixed(config)
    yield from _places(config)
    yield from _local(config)
    yield from _interfaces(config)
    yield from _guard(config)
    yield from _media(config)
    yield from modem_checks.check(config)
    yield from _sections(config)
    yield from _names(config)
    yield from _overlaps(config)
    yield from _classes(config)
    yield from _shares(config)
    yield from wayside_checks.check(config)
    yield from zone_checks.check(config)
    if config.position and config.position.max_offset > MAX_OFFSET_M:
        yield SettingError(("position", "max_offset"), f"the most is {MAX_OFFSET_M}m")
    for zone in config.position.nmea_to if config.position else ():
        if zone not in (lans := ["main", *config.zone_interfaces]):
            fix = suggestion(zone, lans)
            yield SettingError(("position", "nmea_to"), f"no zone {zone} has a port here; {fix}")
    if config.sensornet:
        yield SettingError(("sensornet",), "it is for a sensor, relay or host; run one beside this")


def _car(config: Config) -> Faults:
    if config.blocks:
        yield SettingError(("blocks",), "the ground router gives out blocks; remove this table")
    if config.ritp.serves:
        yield SettingError(("ritp", "serves"), "a car serves its formation's block; remove it")
    if config.local.address:
        yield SettingError(
            ("local", "address"), "a car's address follows from its number; remove it"
        )
    if (config.media or config.ritp.lead) and not config.ritp.routes:
        yield SettingError(
            ("ritp", "routes"),
            'nothing would use the media; list the ground\'s networks, as in "198.51.100.0/24"',
        )
    if not config.formation:
        yield SettingError(("formation",), "a car needs a [formation] table with name and car")
        return
    yield from _antennas(config, config.formation.car_length)
    if config.formation.first_byte == 127:
        yield SettingError(("formation", "first_byte"), "127 is the loopback range; use another")
    for index, route in enumerate(config.ritp.routes):
        if any(route.subnet_of(own) for own in config.formation.plan.networks()):
            yield SettingError(
                ("ritp", "routes", index),
                f"{route} is on board; shrink the plan with formation.max_formations, or move it"
                " with formation.first_byte or formation.offset",
            )


def _antennas(config: Config, car_length_m: float) -> Faults:
    antennas: dict[Key, float | None] = {
        ("media", name, "antenna"): medium.antenna for name, medium in config.media.items()
    }
    antennas["position", "antenna"] = config.position.antenna if config.position else None
    for key, antenna_m in antennas.items():
        if antenna_m and antenna_m > car_length_m:
            yield SettingError(key, f"the car is only {car_length_m:g}m; see formation.car_length")
    if car_length_m > MAX_CAR_LENGTH_M:
        yield SettingError(("formation", "car_length"), f"the most is {MAX_CAR_LENGTH_M}m")


def _fixed(config: Config) -> Faults:
    """A wayside or ground router."""
    if config.position:
        yield SettingError(("position",), "only a car has a position; remove this table")
    if config.formation:
        yield SettingError(
            ("formation",), 'only a car has a formation; remove it, or set role = "car"'
        )
    if config.role == "wayside" and not config.ritp.serves:
        yield SettingError(("ritp", "serves"), "list the networks that lie behind this router")
    if "selection" in config.ritp.model_fields_set:
        yield SettingError(("ritp", "selection"), "the train chooses; set it in the car's file")
    if not config.local.address:
        yield SettingError(("local", "address"), "give this router's address on its LAN")
    if not config.media:
        yield SettingError(
            ("media",), "no train could connect; add [media.NAME] with listen = 4780"
        )
    for name, block in config.blocks.items():
        if block.prefixlen not in BLOCK_PREFIXES:
            yield SettingError(
                ("blocks", name),
                "a block is from /16 to /23; a /22 covers cars 1 to 3, a /20 1 to 15",
            )
        elif config.local.address and config.local.address in block:
            yield SettingError(
                ("blocks", name), f"{block} holds this router's own address; move it"
            )
    by_address = sorted(config.blocks.items(), key=lambda item: item[1])
    for (other, earlier), (name, block) in pairwise(by_address):
        if block.overlaps(earlier):
            yield SettingError(("blocks", name), f"{block} overlaps {other}'s {earlier}; move one")


def _places(config: Config) -> Faults:
    dns, fixed = config.dns, ("wayside", "ground")
    places: list[tuple[Key, object, tuple[str, ...]]] = [
        (("pool",), config.pool, ("ground",)),
        (("publishers",), config.publishers, ("ground",)),
        (("ritp", "lead"), config.ritp.lead is not None, ("car",)),
        (("ritp", "between_trains"), "between_trains" in config.ritp.model_fields_set, fixed[:1]),
        *((("media", n, "lend"), medium.lend, ("car",)) for n, medium in config.media.items()),
        *((("media", n, "antenna"), m.antenna, ("car",)) for n, m in config.media.items()),
        *((("media", n, "stretches"), m.stretches, ("car",)) for n, m in config.media.items()),
        (("hosts",), config.hosts, ("car",)),
        (("dns",), dns, ("car", "ground")),
        (("dns", "forward"), dns and dns.forward, ("car",)),
        (("dns", "publish"), dns and dns.publish, ("ground",)),
        (("post",), config.post is not None, fixed),
        (("line",), config.line, fixed),
        (("feeds",), config.feeds, fixed),
        (("areas",), config.areas, ("car",)),
        (("cab",), config.cab.model_fields_set, ("car",)),
    ]
    for key, given, roles in places:
        if given and config.role not in roles:
            yield SettingError(key, f"it is for a {' or '.join(roles)} router; remove it")


def _local(config: Config) -> Faults:
    tap, groups = config.local.kind == "tap", config.multicast
    if tap and config.role != "car":
        yield SettingError(("local", "kind"), "only a car can have a TAP port; remove this key")
    if tap and not config.local.bridge:
        yield SettingError(("local", "bridge"), "a TAP port joins the LAN's bridge; name it")
    if config.local.bridge and not tap:
        yield SettingError(("local", "bridge"), 'only a TAP joins a bridge; add kind = "tap"')
    if (groups.formation or groups.train) and config.role != "car":
        yield SettingError(("multicast",), "only a car carries multicast; remove this table")
    for group in set(groups.formation) & set(groups.train):
        yield SettingError(("multicast", "train"), f"{group} is in both lists; keep it in one")


def _interfaces(config: Config) -> Faults:
    uses: dict[Key, str | None] = {("local", "device"): config.local.device}
    uses["local", "bridge"] = config.local.bridge
    for side in ("low", "high"):
        names = getattr(config.formation, side, [])
        if len(names) == 1:
            uses["formation", side] = names[0]
        else:
            uses |= {("formation", side, index): name for index, name in enumerate(names)}
        if len(names) > 2:
            yield SettingError(("formation", side), "a side has one cable or two; list no more")
    uses |= {("zones", zone, "interface"): name for zone, name in config.zone_interfaces.items()}
    taken: dict[str, Key] = {}
    for key, interface in uses.items():
        if interface and taken.setdefault(interface, key) != key:
            yield _taken(key, interface, taken[interface])
    for name, medium in config.media.items():  # media may share an interface with each other
        if medium.interface in taken:
            yield _taken(("media", name, "interface"), medium.interface, taken[medium.interface])


def _taken(key: Key, interface: str, owner: Key) -> SettingError:
    return SettingError(
        key, f"{interface} is already {owner[0]}.{owner[1]}; name another interface"
    )


def _guard(config: Config) -> Faults:
    for zone, name in config.zone_interfaces.items():
        if name in (*config.guard.lan, *config.guard.exits, "lo", config.names_device):
            yield SettingError(
                ("zones", zone, "interface"), f"the kernel routes by {name}; name another interface"
            )
    for name in config.guard.exits:
        if name in (*config.guard.lan, config.local.device, config.local.bridge, "lo"):
            yield SettingError(("guard", "exits"), f"{name} is on the LAN's side; name a modem")


def _media(config: Config) -> Faults:
    for name, medium in config.media.items():
        if name in ("local", "low", "high"):
            yield SettingError(("media", name), f'"{name}" is the name of a port; choose another')
        given = medium.model_fields_set
        if config.role == "car":
            missing, foreign = {"interface", "connect"} - given, given & {"listen"}
        elif medium.listen:
            missing, foreign = set(), given - {"interface", "listen", "probe_budget", "tcp_port"}
        else:
            missing, foreign = set() if medium.connect else {"listen"}, given & {"up", "down"}
        for key in missing:
            yield SettingError(("media", name, key), f"a {config.role}'s medium needs it; add it")
        for key in foreign:
            yield SettingError(
                ("media", name, key), "it belongs in the file at the link's other end; remove it"
            )
        for key in sorted(given & {"quota_reset_day", "quota_priority"} - foreign):
            quotas = [each for each in (medium.quota, medium.roaming_quota) if each]
            if not quotas:
                yield SettingError(("media", name, key), 'it needs a quota, as in "50 GB/month"')
            elif key == "quota_reset_day" and all(each.period == "day" for each in quotas):
                yield SettingError(("media", name, key), "a daily quota has none; remove it")
        has_sections = any(section.medium == name for section in config.sections)
        if medium.down and not (medium.up and has_sections) and not foreign:
            yield SettingError(("media", name, "down"), "it needs up, and [[sections]] to go by")


def _sections(config: Config) -> Faults:
    if config.sections and not config.position and config.ritp.lead is not False:
        yield SettingError(("sections",), "they need the train's position; add [position]")
    for index, section in enumerate(config.sections):
        medium = config.media.get(section.medium)
        if not medium:
            fix = suggestion(section.medium, list(config.media))
            yield SettingError(("sections", index, "medium"), f"there is no such medium; {fix}")
        elif not medium.connect.keys() & {None, section.router}:
            yield SettingError(
                ("sections", index, "router"), f"add its address to media.{section.medium}.connect"
            )
        if section.start >= section.end:
            yield SettingError(("sections", index, "end"), "it must be a higher post than start")


def _names(config: Config) -> Faults:
    dns, pool = config.dns, config.pool
    if dns and not 1 <= dns.ttl <= 86400:
        yield SettingError(("dns", "ttl"), "it must be from 1s to 1 day")
    for network in pool.networks if pool else ():
        if pool and network.prefixlen > pool.prefix:
            yield SettingError(("pool", "networks"), f"{network} is too small for a /{pool.prefix}")
        if config.local.address and config.local.address in network:
            yield SettingError(("pool", "networks"), f"{network} holds this router's own address")
    own = config.formation.plan.formation(0) if config.formation else None
    seen: set[str] = set()
    for name, address in config.hosts.items():
        if own and address not in own:
            yield SettingError(("hosts", name), f"give its address in its own formation, in {own}")
        if name.lower() in seen:
            yield SettingError(("hosts", name), "DNS ignores case, so it is given twice")
        seen.add(name.lower())


def _overlaps(config: Config) -> Faults:
    pools = config.pool.networks if config.pool else []
    for earlier, network in pairwise(sorted(pools)):
        if network.overlaps(earlier):
            yield SettingError(("pool", "networks"), f"{network} overlaps {earlier}; remove one")
    for_trains = {block: f"{name}'s block" for name, block in config.blocks.items()}
    for_trains |= {network: f"the pool {network}" for network in pools}
    prefixes = sorted({taken.prefixlen for taken in for_trains})
    for key, networks in (("routes", config.ritp.routes), ("serves", config.ritp.serves)):
        first: dict[object, int] = {}
        for index, network in enumerate(networks):
            if first.setdefault(network, index) != index:
                yield SettingError(("ritp", key, index), f"{network} is given twice; remove one")
            around = (network.supernet(new_prefix=n) for n in prefixes if n <= network.prefixlen)
            for owner in filter(None, map(for_trains.get, around)):
                yield SettingError(("ritp", key, index), f"{network} overlaps {owner}; remove it")


def _classes(config: Config) -> Faults:
    catch_all = None
    for name, rules in config.classes.items():
        if catch_all:
            yield SettingError(
                ("classes", name), f"never reached: {catch_all} matches everything, so put it last"
            )
        elif rules.matches_everything:
            catch_all = name
        if rules.port and (rules.source_port or rules.destination_port):
            yield SettingError(
                ("classes", name, "port"),
                "give port, or source_port and destination_port, not both",
            )
        if rules.lifetime is not None and not 0.001 <= rules.lifetime <= MAX_LIFETIME_S:
            yield SettingError(("classes", name, "lifetime"), "it must be from 1ms to 5min")
        if rules.mode == "duplicate" and "prefer" in rules.model_fields_set:
            yield SettingError(
                ("classes", name, "prefer"), "a duplicated class uses every medium; remove it"
            )
        if rules.mode == "bond" and rules.prefer in ("loss", "delay"):
            yield SettingError(
                ("classes", name, "prefer"), 'a bond takes every link, or with "cost" the cheapest'
            )
        if rules.mode == "bond" and rules.resend:
            yield SettingError(
                ("classes", name, "resend"), "a bond repairs its own losses; remove it"
            )
        if rules.spill_below and rules.prefer != "cost":
            yield SettingError(
                ("classes", name, "spill_below"), 'it is for a class with prefer = "cost"; add that'
            )
        if len(rules.media) > MAX_MEDIA:
            yield SettingError(("classes", name, "media"), f"name at most {MAX_MEDIA} media")
        if rules.share and not rules.priority:
            yield SettingError(
                ("classes", name, "share"), "nothing goes before priority 0; remove it"
            )


def _shares(config: Config) -> Faults:
    shares = {name: rules.share for name, rules in config.classes.items() if rules.share}
    key = "classes", next(reversed(shares), ""), "share"
    if len(shares) > MAX_SHARES:
        yield SettingError(key, f"at most {MAX_SHARES} classes can have a share")
    if (total := round(sum(shares.values()), 6)) > 1:
        yield SettingError(key, f"the classes' shares come to {100 * total:g}%; lower them to 100%")
