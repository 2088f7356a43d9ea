"""The adverts that a link carries. routing/adverts.py says how they spread."""

import hashlib
from ipaddress import IPv4Network
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from trainrouterd.config import railway
from trainrouterd.config.fields import Name
from trainrouterd.config.models import MAX_HOSTS
from trainrouterd.config.zones import MAX_ZONES

MAX_ADVERTS = 100_000
MAX_GROUNDS = 64
MAX_SERIAL = (1 << 64) - 1

Use = Literal["duplicate", "rate", "loss", "cost"]
Exit = tuple[Name, Name]
"""A router, and the medium on which it reaches the train."""
Exits = Annotated[tuple[Exit, ...], Field(max_length=8)]
Cars = Annotated[tuple[Annotated[int, Field(ge=1, le=255)], ...], Field(max_length=255)]
MoreExits = Annotated[dict[Annotated[str, Field(max_length=20)], Exits], Field(max_length=16)]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Router(Frozen):
    kind: Literal["router"] = "router"
    name: Name
    is_ground: bool
    neighbours: dict[Name, Annotated[int, Field(ge=1, le=1_000_000)]]
    """The cost of the link to each."""
    serves: tuple[IPv4Network, ...]
    bonds: bool = False
    filters: bool = False
    """As a ground router, it gives its kernel what one train sends to another."""

    @property
    def owner(self) -> str:
        return self.name


class Reach(Frozen):
    """A router tells this only to the trains that it has links with."""

    kind: Literal["reach"] = "reach"
    name: Name
    grounds: Annotated[tuple[Name, ...], Field(max_length=MAX_GROUNDS)]
    """The nearest first."""
    older: Annotated[tuple[Name, ...], Field(max_length=MAX_GROUNDS)] = ()
    """Those of them that a bond cannot reach."""

    @property
    def owner(self) -> str:
        return self.name


class OfFormation(Frozen):
    formation: Name

    @property
    def owner(self) -> str:
        return self.formation


class View(OfFormation):
    kind: Literal["view"] = "view"
    firm: dict[Use, Exits]
    spare: dict[Use, Exits] = {}
    is_narrow: bool = False
    more_firm: MoreExits = {}
    """For the uses that the first release does not know, and would refuse in `firm`."""
    more_spare: MoreExits = {}
    rescues: bool = False
    part_of: Name | None = None
    """For a part that is cut off from its formation's lead. `formation` is then the part's name."""
    cars: Cars = ()
    """Of such a part."""

    @classmethod
    def of(
        cls, formation: str, firm: dict[str, Exits], spare: dict[str, Exits], **rest: Any
    ) -> "View":
        def split(name: str, exits: dict[str, Exits]) -> dict[str, Any]:
            return {
                name: {use: each for use, each in exits.items() if use in get_args(Use)},
                f"more_{name}": {u: each for u, each in exits.items() if u not in get_args(Use)},
            }

        parts = split("firm", firm) | split("spare", spare)
        return cls.model_construct(formation=formation, **parts, **rest)

    @property
    def all_firm(self) -> dict[str, Exits]:
        return {**self.more_firm, **{str(use): exits for use, exits in self.firm.items()}}

    @property
    def all_spare(self) -> dict[str, Exits]:
        return {**self.more_spare, **{str(use): exits for use, exits in self.spare.items()}}


Hosts = Annotated[dict[Name, Annotated[int, Field(ge=0, le=0xFFFF)]], Field(max_length=MAX_HOSTS)]
"""How far each one's address is from the start of its formation's block."""


class CardZone(Frozen):
    hosts: Hosts = {}
    size: Annotated[int, Field(ge=0, le=1 << 16)] = 0
    """The addresses that it takes, if it has one network for the whole formation."""


class Card(OfFormation):
    kind: Literal["card"] = "card"
    hosts: Hosts
    consist: Annotated[tuple[Name, ...], Field(max_length=127)]
    """The formations of its train, from its own low end."""
    radio: Name | None = None
    """The router that speaks for it."""
    cars: Cars = ()
    """Those that this router reaches."""
    zones: Annotated[dict[Name, CardZone], Field(max_length=MAX_ZONES)] = {}


class Number(OfFormation):
    kind: Literal["number"] = "number"
    number: Annotated[str, AfterValidator(railway.train_number)] | None


class Lease(OfFormation):
    kind: Literal["lease"] = "lease"
    block: IPv4Network | None = None
    """None asks a ground router for one."""
    held_prefix: Annotated[int, Field(ge=0, le=32)] | None = None
    """In a request: the size of the block that the train holds."""


About = Router | Reach | View | Card | Number | Lease


class Advert(Frozen):
    serial: Annotated[int, Field(ge=0, le=MAX_SERIAL)]
    incarnation: int
    about: Annotated[About, Field(discriminator="kind")]

    @property
    def key(self) -> tuple[str, str]:
        return self.about.kind, self.about.owner

    @property
    def subject(self) -> int:
        """The key, as a receipt gives it."""
        return int.from_bytes(hashlib.sha256(" ".join(self.key).encode()).digest()[:8])

    @property
    def next_serial(self) -> int:
        return min(self.serial + 1, MAX_SERIAL)

    @property
    def rank(self) -> tuple[int, int, int]:
        """A whole copy outranks one from which an older router has left fields out."""
        about = self.about
        newer_fields = about.bonds + about.filters if isinstance(about, Router) else 0
        newer_fields += isinstance(about, View) and bool(about.more_firm)
        newer_fields += bool(about.cars) + bool(about.zones) if isinstance(about, Card) else 0
        return self.serial, self.incarnation, newer_fields
