"""What follows from a config's zones: their numbers, their addresses, and each rule's reach."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, collapse_addresses

from trainrouterd.config.addressing import tag_of
from trainrouterd.config.models import Config
from trainrouterd.config.zones import MAIN, Allow, Zone

EVERYWHERE = IPv4Network("0.0.0.0/0")

Networks = list[IPv4Network]


def named(config: Config) -> dict[str, Zone]:
    """All but main. The file's order decides nothing."""
    return {name: zone for name, zone in sorted(config.zones.items()) if name != MAIN}


def names(config: Config) -> list[str]:
    """By the numbers that this router's tables give them."""
    return [MAIN, *named(config)]


def settings_of(config: Config, name: str) -> Zone:
    return config.zones.get(name) or Zone()


def tag(name: str) -> int:
    """What stands for it between routers."""
    return 0 if name == MAIN else tag_of(f"zone {name}")


def port_name(name: str) -> str:
    return "local" if name == MAIN else name


def car_of(config: Config) -> int:
    return config.formation.car if config.formation else 0


def main_blocks(config: Config) -> Networks:
    """The general addresses that a ground router gives to trains."""
    pools = config.pool.networks if config.pool else []
    return list(collapse_addresses([*pools, *config.blocks.values()]))


def stood_for(config: Config, blocks: IPv4Network) -> IPv4Network | None:
    """The network round main's blocks that a zone's own `blocks` map to, one to one."""
    around = {
        IPv4Network((each[end], blocks.prefixlen), strict=False)
        for each in main_blocks(config)
        for end in (0, -1)
    }
    return around.pop() if len(around) == 1 else None


def trains_in(config: Config, name: str) -> Networks:
    """On the ground: the trains' addresses in a zone."""
    own = settings_of(config, name).blocks
    return [own] if own else main_blocks(config)


def own_networks(config: Config, name: str) -> Networks:
    """The addresses that are sure to be a zone's own, as its devices know them."""
    network = settings_of(config, name).network
    lan = [network.whole] if network else []
    if config.formation:
        return [config.formation.plan.formation(0)] if name == MAIN else lan
    own = [IPv4Network(config.local.address)] if name == MAIN and config.local.address else lan
    return own + trains_in(config, name)


def hosts_of(config: Config, name: str) -> dict[str, IPv4Address]:
    return config.hosts if name == MAIN else config.zones[name].hosts


def places_of_hosts(config: Config, name: str) -> dict[str, int]:
    """In a car: how far each host's address is from the start of its formation's, or its block."""
    first = int(own_networks(config, name)[0].network_address)
    return {host: int(address) - first for host, address in hosts_of(config, name).items()}


def is_open_ended(config: Config, name: str) -> bool:
    """On the ground, any address may lie behind the kernel or a gateway."""
    return not config.formation and (name == MAIN or bool(settings_of(config, name).gateway))


def within(networks: Iterable[IPv4Network], bounds: Networks) -> Networks:
    pairs = ((one, other) for one in networks for other in bounds if one.overlaps(other))
    return [max(pair, key=lambda each: each.prefixlen) for pair in pairs]


def without(networks: Networks, holes: Networks) -> Networks:
    for hole in holes:
        kept = (each for each in networks if not each.subnet_of(hole))
        networks = [
            piece
            for each in kept
            for piece in (each.address_exclude(hole) if hole.subnet_of(each) else [each])
        ]
    return networks


def reach_of(config: Config, rule: Allow) -> tuple[Networks, Networks]:
    """The sources and destinations for which a rule holds in this router. Either may be empty.

    It leaves out each address that the other zone would take for one of its own.
    """

    def end(name: str, given: Networks, other: str, *, is_source: bool) -> Networks:
        own = own_networks(config, name)
        goes_on = is_open_ended(config, name) and (given or is_source or name == MAIN)
        found = within(given or [EVERYWHERE], [EVERYWHERE] if goes_on else own)
        return list(collapse_addresses(without(found, own_networks(config, other))))

    return (
        end(rule.from_zone, rule.source, rule.to, is_source=True),
        end(rule.to, rule.destination, rule.from_zone, is_source=False),
    )


def joined_to(config: Config, name: str) -> dict[str, Networks]:
    """The zones that a rule in force joins to this one, with their addresses that it concerns."""
    found: dict[str, Networks] = {}
    for rule in config.allow:
        if name in (rule.from_zone, rule.to) and all(reach := reach_of(config, rule)):
            asks = name == rule.from_zone
            found.setdefault(rule.to if asks else rule.from_zone, []).extend(reach[asks])
    return found


def routed_from_main(config: Config) -> Networks:
    """What the kernel must hand to us, so that main can ask other zones and answer them."""
    found: Networks = []
    for rule in config.allow:
        if MAIN in (rule.from_zone, rule.to) and all(reach := reach_of(config, rule)):
            asks = rule.from_zone == MAIN
            is_named = rule.destination if asks else rule.source
            own = own_networks(config, rule.to if asks else rule.from_zone)
            found += reach[asks] if is_named else within(reach[asks], own)
    return list(collapse_addresses(found))
