"""The trains' hosts that a zone on the ground sees: its own, and those that rules join to it."""

from ipaddress import IPv4Address, IPv4Network

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.ground import spelling
from trainrouterd.ground.registry import Registry


def block_in(config: Config, zone: str, block: IPv4Network) -> IPv4Network:
    """A formation's block, as that zone knows it."""
    own = zone_plan.settings_of(config, zone).blocks
    if not own or block.prefixlen < own.prefixlen:
        return block
    return IPv4Network((int(own[0]) | int(block[0]) & int(own.hostmask), block.prefixlen))


class ZoneHosts:
    def __init__(self, config: Config, registry: Registry, zone: str) -> None:
        self._config, self._registry, self._zone = config, registry, zone
        self._joined = zone_plan.joined_to(config, zone)

    def __call__(self, formation: str, block: IPv4Network) -> dict[str, IPv4Address]:
        def of(zone: str) -> dict[str, IPv4Address]:
            return self._registry.hosts(formation, block_in(self._config, zone, block), zone)

        hosts = of(self._zone)
        for other, networks in self._joined.items():
            reached = {n: each for n, each in of(other).items() if any(each in x for x in networks)}
            hosts = spelling.beside(hosts, reached)
        return hosts
