"""Which formation runs as which train, and the names that follow. No I/O, and no clock.

- A number names the whole train: the formation that has it, and those coupled to it.
- A new claim takes the number from any formation that is not coupled to the claimant.
- Of coupled formations that share a number, the first to claim it holds it.
- A formation's own name always wins over a train number.
"""

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address, IPv4Network

from trainrouterd.ritp.adverts import Card

Labels = tuple[bytes, ...]
"""A name within the zone, such as (b"pc", b"1234m")."""

NAME_SERVER = b"ns"
MAX_LABEL = 63


def label(name: str) -> bytes:
    """A name as DNS spells it: in lower case, and in Punycode if it is not ASCII."""
    text = name.lower().replace(".", "-")
    return (text.encode() if text.isascii() else b"xn--" + text.encode("punycode"))[:MAX_LABEL]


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
        """The formations of each number, by place."""
        trains: dict[str, list[str]] = {}
        for formation, number in self.numbers.items():
            trains.setdefault(number, in_order(self.consist(formation), formation))
        return trains

    def hosts(
        self, formation: str, blocks: Mapping[str, IPv4Network]
    ) -> Iterator[tuple[bytes, IPv4Address]]:
        """Those that lie within the formation's block."""
        card, block = self.cards.get(formation), blocks.get(formation)
        if card and block:
            size = block.num_addresses
            yield from ((label(host), block[at]) for host, at in card.hosts.items() if at < size)

    def names(self, blocks: Mapping[str, IPv4Network]) -> dict[Labels, IPv4Address]:
        """Every name of every host. Each address's permanent name comes before its others."""
        names: dict[Labels, IPv4Address] = {}
        hosts = {formation: list(self.hosts(formation, blocks)) for formation in sorted(blocks)}
        taken = {NAME_SERVER}
        for formation, own in hosts.items():
            if (name := label(formation)) not in taken:
                taken.add(name)
                names |= {(host, name): address for host, address in own}
        for number, formations in self.trains().items():
            if (train := label(number)) in taken:
                continue
            for place, formation in enumerate(formations, start=1):
                for host, address in hosts.get(formation, ()):
                    names[host, b"%d" % place, train] = address
                    if place == 1:
                        names[host, train] = address
                        if (joined := train + b"-" + host) not in taken and len(
                            joined
                        ) <= MAX_LABEL:
                            names[joined,] = address
        return names
