"""A car's name server. It answers for the train by itself, and asks the ground about the rest.

It serves only addresses on board, so the ground cannot use it as a resolver.
"""

from collections.abc import Callable, Iterator, Sequence
from ipaddress import IPv4Address

from dns import flags, rcode, rdatatype
from dns.message import Message
from dns.name import Name, from_text, root

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.config.values import SocketAddress
from trainrouterd.config.zones import MAIN
from trainrouterd.formation.discovery import Discovery
from trainrouterd.ground import spelling
from trainrouterd.ground.dns_wire import Relayed
from trainrouterd.ground.forwarder import Forwarder
from trainrouterd.ground.registry import Labels
from trainrouterd.ground.zone import Records, fill, reversed_address, start_of_authority, within

Servers = Callable[[IPv4Address], Sequence[SocketAddress]]
"""Whom to ask for a client."""


class OnBoard:
    """For one zone. It knows the hosts of that zone, and those that rules join to it."""

    def __init__(
        self,
        config: Config,
        discovery: Discovery,
        zone: str = MAIN,
        forwarder: Forwarder | None = None,
        servers: Servers | None = None,
    ) -> None:
        assert config.formation and config.dns
        self._plan, self._config, self._discovery = config.formation.plan, config, discovery
        self._zone, self._name = from_text(config.dns.zone), zone
        self._forwarder = forwarder or Forwarder()
        self._servers: Servers = servers or (lambda client: self._settings.forward)
        self.follow_settings()

    def settings(self) -> list[object]:
        return [self._config.hosts, self._config.dns, self._config.zones, self._config.allow]

    def follow_settings(self) -> None:
        config = self._config
        assert config.dns
        self._settings, settings = config.dns, zone_plan.settings_of(config, self._name)
        own = zone_plan.own_networks(config, self._name)
        self._on_board = (
            self._plan.networks() if self._name == MAIN or settings.crosses_couplings else []
        )
        self._on_board += own
        self._own_hosts = zone_plan.hosts_of(config, self._name)
        for other, networks in zone_plan.joined_to(config, self._name).items():
            theirs = zone_plan.hosts_of(config, other).items()
            joined = {n: each for n, each in theirs if any(each in net for net in networks)}
            self._own_hosts = spelling.beside(self._own_hosts, joined)
        self._places = (
            zone_plan.places_of_hosts(config, self._name) if settings.crosses_couplings else {}
        )
        self._has_cars = not settings.network or settings.network.has_car
        self._labels = spelling.of_hosts(tuple(self._own_hosts))
        self._forwarder.forget()

    async def answer(
        self, query: Message, response: Message, client: IPv4Address
    ) -> Relayed | None:
        if self._name == MAIN and not any(client in network for network in self._on_board):
            response.set_rcode(rcode.REFUSED)
            return None
        if servers := self._servers(client):
            response.flags |= flags.RA
        ttl_s = round(self._settings.ttl)
        ours, records = self._look_up(query.question[0].name)
        if ours:
            soa = start_of_authority(query.question[0].name, self._zone, 1, ttl_s)
            fill(response, records, soa, ttl_s)
        elif not servers:
            response.set_rcode(rcode.REFUSED)
        elif found := await self._forwarder.ask(query.question[0], servers, client, self._name):
            return found
        else:
            response.set_rcode(rcode.SERVFAIL)
        return None

    def _formations(self) -> Iterator[tuple[list[bytes], dict[str, IPv4Address], int]]:
        """Each formation's labels, hosts and relative number; our own first.

        A coupled formation is taken to have the hosts that ours has, in the cars that it has.
        """
        formations = sorted(self._discovery.survey.formations, key=lambda f: abs(f.relative))
        owners = spelling.labelled(tuple(each.name for each in formations))
        for each in formations:
            first = self._plan.formation(each.relative).network_address
            hosts = (
                self._own_hosts
                if not each.relative
                else {
                    name: first + place
                    for name, place in self._places.items()
                    if place >> 8 in each.cars or not self._has_cars
                }
            )
            yield [label for label in owners if owners[label] == each.name], hosts, each.relative

    def _look_up(self, name: Name) -> tuple[bool, Records | None]:
        """Whether the name is for us to answer, and its records if it exists."""
        if (found := reversed_address(name)) and any(found[0] in net for net in self._on_board):
            for own, hosts, _ in self._formations():
                for label, each in self._labels.items():
                    if own and (hosts.get(each), 4) == found:
                        return True, {rdatatype.PTR: str(Name([label, own[0]]) + self._zone)}
            return True, {} if found[1] == 3 else None

        labels: Labels = within(name, self._zone) or within(name, root) or (b"",)
        number = self._discovery.number.text if len(self._discovery.survey.formations) == 1 else ""
        host, trains = self._labels.get(labels[0]), spelling.spellings(number)
        if number and not host and len(labels) == 1:
            host = spelling.joined(number, tuple(self._own_hosts)).get(labels[0])
        for own, hosts, relative in self._formations():
            place = b"%s%d" % (b"high" if relative > 0 else b"low", abs(relative))
            suffixes = {(place,) if relative else (), *((label,) for label in (*own, *trains))}
            if host and host in hosts and labels[1:] in suffixes:
                return True, {rdatatype.A: str(hosts[host])}
        # A place with no formation in it is nothing that the ground could know about.
        is_place = len(labels) == 2 and labels[1].rstrip(b"0123456789") in (b"high", b"low")
        return is_place and labels[0] in self._labels, None
