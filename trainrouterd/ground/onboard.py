"""A car's name server. It answers for the train by itself, and asks the ground about the rest.

It serves only addresses on board, so the ground cannot use it as a resolver.
"""

from collections.abc import Iterator
from ipaddress import IPv4Address

from dns import flags, rcode, rdatatype
from dns.message import Message
from dns.name import Name, from_text, root

from trainrouterd.config.models import Config
from trainrouterd.formation.discovery import Discovery
from trainrouterd.ground import spelling
from trainrouterd.ground.dns_wire import Relayed
from trainrouterd.ground.forwarder import Forwarder
from trainrouterd.ground.registry import Labels
from trainrouterd.ground.zone import Records, fill, reversed_address, start_of_authority, within


class OnBoard:
    def __init__(self, config: Config, discovery: Discovery) -> None:
        assert config.formation and config.dns
        self._plan, self._config, self._discovery = config.formation.plan, config, discovery
        self._on_board = self._plan.networks()
        self._zone = from_text(config.dns.zone)
        self._forwarder = Forwarder()
        self.follow_settings()

    def follow_settings(self) -> None:
        assert self._config.dns
        self._settings = self._config.dns
        self._hosts = {name: each.packed[2:] for name, each in self._config.hosts.items()}
        self._labels = spelling.of_hosts(tuple(self._hosts))
        self._forwarder.forget()

    async def answer(
        self, query: Message, response: Message, client: IPv4Address
    ) -> Relayed | None:
        if not any(client in network for network in self._on_board):
            response.set_rcode(rcode.REFUSED)
            return None
        if self._settings.forward:
            response.flags |= flags.RA
        ttl_s = round(self._settings.ttl)
        ours, records = self._look_up(query.question[0].name)
        if ours:
            soa = start_of_authority(query.question[0].name, self._zone, 1, ttl_s)
            fill(response, records, soa, ttl_s)
        elif not self._settings.forward:
            response.set_rcode(rcode.REFUSED)
        elif found := await self._forwarder.ask(query.question[0], self._settings.forward, client):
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
            prefix = self._plan.formation(each.relative).network_address.packed[:2]
            hosts = {
                name: IPv4Address(prefix + rest)
                for name, rest in self._hosts.items()
                if not each.relative or rest[0] in each.cars
            }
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
            host = spelling.joined(number, tuple(self._hosts)).get(labels[0])
        for own, hosts, relative in self._formations():
            place = b"%s%d" % (b"high" if relative > 0 else b"low", abs(relative))
            suffixes = {(place,) if relative else (), *((label,) for label in (*own, *trains))}
            if host and host in hosts and labels[1:] in suffixes:
                return True, {rdatatype.A: str(hosts[host])}
        # A place with no formation in it is nothing that the ground could know about.
        is_place = len(labels) == 2 and labels[1].rstrip(b"0123456789") in (b"high", b"low")
        return is_place and labels[0] in self._labels, None
