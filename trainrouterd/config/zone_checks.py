"""Rules for zones that involve more than one setting."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from itertools import product

from trainrouterd.config import zone_plan
from trainrouterd.config.models import MAX_HOSTS, Config
from trainrouterd.config.wording import suggestion
from trainrouterd.config.zones import MAIN, MAX_NAME_SERVERS, MAX_ZONES, Allow, Zone, has_hosts
from trainrouterd.errors import Key, SettingError

Faults = Iterator[SettingError]

OF_MAIN = "couplings", "best_priority", "coupled_priority"
ONLY_ON = {
    "car": ("guest_rate", "name_servers", "hosts", "multicast"),
    "ground": ("gateway", "blocks"),
}
HAVE_PORTS = 6, 17, 33, 132, 136


def check(config: Config) -> Faults:
    faults = list(_tables(config))
    yield from faults
    yield from _mentions(config)
    for index, rule in enumerate(config.allow):
        if wrong := list(_rule(config, ("allow", index), rule)):
            yield from wrong
        elif not faults:
            yield from _addresses_of_rule(config, ("allow", index), rule)


def remarks(config: Config) -> Iterator[tuple[str, str]]:
    """On what is no fault, since one file may serve the cars and the ground."""
    here = "this formation" if config.formation else "this router"
    for number, rule in enumerate(config.allow, start=1):
        name = f"allow number {number}, from {rule.from_zone} to {rule.to},"
        if not all(zone_plan.reach_of(config, rule)):
            yield "note", f"{name} names no address of {here}, so it does nothing here"
        elif not config.formation and _share_blocks(config, rule):
            yield "note", f"{name} leaves the trains out, until one of the zones has its own blocks"
    for name, settings in config.classes.items() if not config.formation else ():
        for zone in (each for each in settings.zone if each not in zone_plan.names(config)):
            yield "note", f'classes.{name}.zone: this router has no zone "{zone}"'


def _tables(config: Config) -> Faults:
    zones = zone_plan.named(config)
    if len(zones) > MAX_ZONES:
        yield SettingError(("zones",), f"there are {len(zones)}; the most is {MAX_ZONES} and main")
    for key in sorted(zone_plan.settings_of(config, MAIN).model_fields_set - {*OF_MAIN}):
        yield SettingError(
            ("zones", MAIN, key),
            f"main is the LAN of [local]; its table takes only {', '.join(OF_MAIN)}",
        )
    for name, zone in zones.items():
        if name.casefold() == MAIN:
            yield SettingError(("zones", name), 'write "main" for the LAN, or choose another name')
        elif name in ("local", "low", "high", *config.media):
            yield SettingError(("zones", name), f'"{name}" is the name of a port; choose another')
        elif misplaced := list(_places(config, ("zones", name), zone)):
            yield from misplaced
        elif zone.network:
            yield from _addresses(config, ("zones", name), zone)
            yield from (_on_board if config.formation else _on_ground)(
                config, ("zones", name), zone
            )
    count = len(config.hosts) + sum(len(zone.hosts) for zone in zones.values())
    if count > MAX_HOSTS and (last := [name for name in zones if zones[name].hosts][-1:]):
        yield SettingError(
            ("zones", *last, "hosts"), f"all zones name {count:,} hosts; the most is {MAX_HOSTS}"
        )


def _places(config: Config, at: Key, zone: Zone) -> Faults:
    for role, keys in ONLY_ON.items():
        for key in keys if config.role != role else ():
            if key in zone.model_fields_set:
                yield SettingError((*at, key), f"it is for a {role} router; remove it")
    if zone.interface and config.role == "wayside":
        yield SettingError((*at, "interface"), "a wayside router only passes zones on; remove it")
    elif not zone.network and (config.role == "car" or zone.interface):
        example = "192.168.CAR.0/24" if config.role == "car" else "198.51.101.0/24"
        yield SettingError((*at, "network"), f'this key is required; add it, as in "{example}"')
    for key in ONLY_ON["ground"] if config.role == "ground" and not zone.interface else ():
        if key in zone.model_fields_set:
            yield SettingError((*at, key), "the zone has no port here; add its interface")


def _addresses(config: Config, at: Key, zone: Zone) -> Faults:
    assert zone.network
    if not (config.formation or zone.interface):
        return
    if zone.network.has_car and not config.formation:
        yield SettingError(
            (*at, "network"), "on the ground, give the network at this router's port, without CAR"
        )
        return
    car = zone_plan.car_of(config)
    lan, own = zone.network.in_car(car), zone.own_address(car)

    def is_host(address: IPv4Address) -> bool:
        return lan[0] < address < lan[-1]

    if zone.address and (zone.address.has_car > zone.network.has_car or not is_host(own)):
        yield SettingError((*at, "address"), f"give a host's address in {zone.network}")
    if zone.gateway and (not is_host(zone.gateway) or zone.gateway == own):
        yield SettingError(
            (*at, "gateway"), f"give another router's address in {lan}; this one's is {own}"
        )


def _on_board(config: Config, at: Key, zone: Zone) -> Faults:
    assert zone.network and config.formation
    whole, plan = zone.network.whole, config.formation.plan
    if zone.crosses_couplings and plan.overlaps(whole) and not whole.subnet_of(plan.formation(0)):
        first, last = plan.formation(-plan.reach)[0], plan.formation(plan.reach)[-1]
        yield SettingError(
            (*at, "network"),
            f"{whole} overlaps {first} to {last}, where its devices see coupled formations; lower"
            " formation.max_formations, move formation.offset, or set couplings = false",
        )
    yield from _guests(at, zone)
    if zone.name_servers and not (config.dns and config.dns.serve):
        yield SettingError((*at, "name_servers"), "this router serves no names; add [dns]")
    if len(zone.name_servers) > MAX_NAME_SERVERS:
        yield SettingError((*at, "name_servers"), f"name at most {MAX_NAME_SERVERS}")
    for server in zone.name_servers:
        if server in zone.network.in_car(config.formation.car) and zone.interface:
            yield SettingError(
                (*at, "name_servers"), f"{server} is on this port's own network; let devices ask it"
            )
    seen: set[str] = set()
    for name, address in zone.hosts.items():
        if address not in zone.network.in_car(address.packed[2]):
            yield SettingError((*at, "hosts", name), f"give its address in {zone.network}")
        if name.lower() in seen:
            yield SettingError((*at, "hosts", name), "DNS ignores case, so it is given twice")
        seen.add(name.lower())
    for group in set(zone.multicast.formation) & set(zone.multicast.train):
        yield SettingError((*at, "multicast", "train"), f"{group} is in both lists; keep it in one")
    if zone.multicast.train and not zone.couplings and not zone.guests:
        yield SettingError(
            (*at, "multicast", "train"), "the zone ends at the couplings; list them under formation"
        )


def _guests(at: Key, zone: Zone) -> Faults:
    assert zone.network
    if not zone.guests:
        if zone.guest_rate:
            yield SettingError((*at, "guest_rate"), "it is for guests; add guests = true")
        return
    if zone.network.has_car:
        yield SettingError(
            (*at, "network"),
            'a guest keeps one address in every car; give one network, as in "172.16.0.0/20"',
        )
    if zone.couplings and "couplings" in zone.model_fields_set:
        yield SettingError((*at, "couplings"), "guests never pass a coupling; remove it")
    for key in sorted(zone.model_fields_set & {"hosts", "multicast"}):
        yield SettingError((*at, key), "guests do not reach each other; remove it")


def _on_ground(config: Config, at: Key, zone: Zone) -> Faults:
    assert zone.network
    if not zone.interface:
        return
    if zone.blocks and not (has_hosts(zone.blocks) and zone_plan.stood_for(config, zone.blocks)):
        given = ", ".join(map(str, zone_plan.main_blocks(config)[:4])) or "none"
        yield SettingError(
            (*at, "blocks"),
            f"give a unicast network as large as one that holds the pool and [blocks] ({given})",
        )
    for trains in zone_plan.trains_in(config, str(at[1])):
        if trains.overlaps(zone.network.whole):
            yield SettingError(
                (*at, "network"), f"it overlaps {trains}, where this zone sees the trains; move one"
            )


def _unknown(config: Config, key: Key, name: str) -> Faults:
    if name not in (known := zone_plan.names(config)):
        yield SettingError(key, f'there is no zone "{name}"; {suggestion(name, known)}')


def _mentions(config: Config) -> Faults:
    for index, limit in enumerate(config.limits):
        for name in limit.zone:
            yield from _unknown(config, ("limits", index, "zone"), name)
    for name, settings in config.classes.items() if config.formation else ():
        for zone in settings.zone:
            yield from _unknown(config, ("classes", name, "zone"), zone)


def _rule(config: Config, at: Key, rule: Allow) -> Faults:
    if config.role == "wayside":
        yield SettingError(at, "a wayside router only passes zones on; remove this table")
        return
    yield from _unknown(config, (*at, "from"), rule.from_zone)
    yield from _unknown(config, (*at, "to"), rule.to)
    asker = zone_plan.settings_of(config, rule.from_zone)
    if rule.from_zone == rule.to:
        yield SettingError((*at, "to"), "a rule joins two zones; name another")
    elif zone_plan.settings_of(config, rule.to).guests:
        yield SettingError((*at, "to"), "nothing may ask a guest; remove this rule")
    elif asker.guests and not rule.destination:
        yield SettingError((*at, "destination"), "name what guests may reach; add it")
    elif asker.gateway and rule.to == MAIN and not rule.destination:
        yield SettingError(
            (*at, "destination"), "it would take all that is for the zone's gateway; add it"
        )
    if rule.port and rule.protocol and not set(rule.protocol) & set(HAVE_PORTS):
        yield SettingError((*at, "port"), "that protocol has no ports; remove it")


def _share_blocks(config: Config, rule: Allow) -> bool:
    ends = (zone_plan.trains_in(config, each) for each in (rule.from_zone, rule.to))
    return any(one.overlaps(other) for one, other in product(*ends))


def _addresses_of_rule(config: Config, at: Key, rule: Allow) -> Faults:
    ends = {rule.from_zone: "source", rule.to: "destination"}
    own = {name: zone_plan.own_networks(config, name) for name in ends}
    trains = {name: [] if config.formation else zone_plan.trains_in(config, name) for name in ends}
    for asks, answers in product(*own.values()):
        are_trains = asks in trains[rule.from_zone] and answers in trains[rule.to]
        if asks.overlaps(answers) and not are_trains:
            yield SettingError(
                at,
                f"{rule.from_zone} has {asks} and {rule.to} has {answers}, so a host could not tell"
                " one zone's address from the other's; renumber one, or remove this rule",
            )
            return
    shared = zone_plan.within(*trains.values())
    for (name, key), other in zip(ends.items(), reversed(ends), strict=True):
        for network in getattr(rule, key):
            if not zone_plan.without([network], shared):
                fix = f"zones.{other if name == MAIN else name}.blocks"
                yield SettingError(
                    (*at, key), f"both zones see a train at {network}; give {fix} other addresses"
                )
            elif not zone_plan.without([network], own[other]):
                yield SettingError(
                    (*at, key), f"{network} is in {other}; give an address in {name}"
                )
    if MAIN in ends:
        [other] = ends.keys() - {MAIN}
        lan = zone_plan.without(own[other], trains[other])
        on_board = config.formation.plan.networks() if config.formation else []
        for route in (*config.ritp.routes, *on_board):
            if not zone_plan.without([route], lan) or (
                route in on_board and zone_plan.within(lan, [route])
            ):
                yield SettingError(
                    at, f"main already reaches {route}, which {other} has too; renumber one"
                )
                return
