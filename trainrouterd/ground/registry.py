"""Which formation runs as which train, and the names that follow. No I/O, and no clock.

- A number names the whole train: the formation that has it, and those coupled to it.
- A new claim takes the number from any formation that is not coupled to the claimant.
- Of coupled formations that share a number, the first to claim it holds it.
- A formation's own name always wins over a train number.
"""

from collections.abc import Callable, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network

from trainrouterd.config.zones import MAIN
from trainrouterd.ground import spelling
from trainrouterd.ritp.link.advert_format import Card

Labels = tuple[bytes, ...]
"""A name within the zone, such as (b"pc", b"1234m")."""

HostsIn = Callable[[str, IPv4Network], dict[str, IPv4Address]]
"""Of a formation that has this block."""

NAME_SERVER = b"ns"


def label(name: str) -> bytes:
    """Equal for names that differ only in ways that DNS ignores."""
    return spelling.lowered(name)


def in_order(consist: Sequence[str], holder: str) -> list[str]:
    """Places count from the end nearer to the holder; from the middle, toward its low end."""
    place = consist.index(holder)
    return list(consist if place <= len(consist) - 1 - place else reversed(consist))


class Registry:
    def __init__(self) -> None:
        self.cards: dict[str, Card] = {}
        self.numbers: dict[str, str] = {}
        """By formation, the oldest claim first."""

    def consist(self, formation: str) -> Sequence[str]:
        card = self.cards.get(formation)
        return card.consist if card and formation in card.consist else [formation]

    def claim(self, formation: str, number: str | None) -> list[str]:
        """Note a formation's number. Returns the formations that must give it up."""
        if self.numbers.get(formation) == number:
            return []
        self.numbers.pop(formation, None)
        if number is None:
            return []
        rivals = [other for other, theirs in self.numbers.items() if theirs == number]
        self.numbers[formation] = number
        return [
            r
            for r in rivals
            if r not in self.consist(formation) and formation not in self.consist(r)
        ]

    def trains(self) -> dict[str, list[str]]:
        """The formations of each number, by place. One whose own card disagrees is left blank."""
        trains: dict[str, list[str]] = {}
        for holder, number in self.numbers.items():
            places = [
                each if each not in self.cards or holder in self.consist(each) else ""
                for each in in_order(self.consist(holder), holder)
            ]
            trains.setdefault(number, places)
        return trains

    def hosts(self, formation: str, block: IPv4Network, zone: str = MAIN) -> dict[str, IPv4Address]:
        """Those that lie within the formation's block."""
        card, size = self.cards.get(formation), block.num_addresses
        own = card if zone == MAIN else card and card.zones.get(zone)
        return {host: block[at] for host, at in own.hosts.items() if at < size} if own else {}

    def names(
        self, blocks: Mapping[str, IPv4Network], hosts_in: HostsIn | None = None
    ) -> dict[Labels, IPv4Address]:
        """Every name of every host. Each address's permanent name comes before its others."""
        names: dict[Labels, IPv4Address] = {}
        hosts = {name: (hosts_in or self.hosts)(name, block) for name, block in blocks.items()}

        def add(formation: str, *suffix: bytes) -> None:
            own = hosts.get(formation, {})
            for first, host in spelling.of_hosts(tuple(own)).items():
                names[first, *suffix] = own[host]

        permanent = spelling.labelled(tuple(sorted(blocks)))
        for name, formation in permanent.items():
            if name != NAME_SERVER:
                add(formation, name)
        taken, trains = {NAME_SERVER, *permanent}, self.trains()
        running = {n: train for n, train in trains.items() if label(n) not in taken}
        for name, number in spelling.labelled(tuple(running)).items():
            if name not in taken:
                add(running[number][0], name)
                for place, formation in enumerate(running[number], start=1):
                    add(formation, b"%d" % place, name)
        for number, formations in running.items():
            own = hosts.get(formations[0], {})
            for name, host in spelling.joined(number, tuple(own)).items():
                if name not in taken:
                    names[name,] = own[host]
        return names
