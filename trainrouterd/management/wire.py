"""What a router reports to its ground router, and the notice that answers it.

Each is a version byte and deflated JSON. Unknown fields are ignored, so releases can add some.
"""

import zlib
from enum import StrEnum
from typing import Annotated, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from trainrouterd.config.fields import Name, Text
from trainrouterd.config.models import MAX_MEDIA
from trainrouterd.config.railway import MAX_POST_M, Direction
from trainrouterd.formation.roster import CarNumber
from trainrouterd.ritp.choice.fleet_map import BIN_M, TILE_BINS
from trainrouterd.ritp.media.signal import Signal

VERSION = b"\1"
MAX_JSON_BYTES = 1 << 14
MAX_TILES = 8  # in one wish
MAX_SOUNDINGS = 16
MAX_BINS = 600  # in one report
# Part of the format: a report is a third shorter for what it shares with this.
_DICTIONARY = (
    b'{"serial":,"router":"","formation":"","leads":true,"version":"0.","certificate":["",,],'
    b'"lists":{"":0},"next_key":"","problems":[],"links":{"lte":"up","wlan":"down",'
    b'"out of section"},"used":{"":[,null]},"at":["",,1,],"coverage":[["","",,"'
)

Count = Annotated[int, Field(ge=0, lt=1 << 53)]
Time = Annotated[int, Field(ge=0, lt=10**11)]
Hex = Annotated[str, Field(pattern=r"^[0-9a-f]{1,32}$")]
Word = Annotated[str, Field(pattern=r"^[A-Za-z0-9 .+_-]{1,40}$")]
Bin = Annotated[int, Field(ge=-2 * MAX_POST_M // BIN_M, le=2 * MAX_POST_M // BIN_M)]
Cars = Annotated[tuple[CarNumber, ...], Field(max_length=255)]


class Problem(StrEnum):
    """The worst first. A router reports some, and the ground finds the others."""

    NO_CERTIFICATE = "no certificate"
    CERTIFICATE_REVOKED = "certificate revoked"
    CERTIFICATE_ENDED = "certificate ended"
    OUT_OF_CONTACT = "out of contact"
    SETTINGS_UNDONE = "settings undone"
    FORMATION_FAULT = "formation fault"
    CARS_MISSING = "cars missing"
    CARS_OUTSIDE_BLOCK = "cars outside block"
    CERTIFICATE_ENDING = "certificate ending"
    CERTIFICATE_REFUSED = "certificate refused"
    OLD_CA = "old CA"
    PAST_QUOTA = "past quota"
    DISK_FAULT = "disk fault"
    CABLE_DOWN = "cable down"
    LINK_DOWN = "link down"
    RELOAD_REFUSED = "reload refused"
    OLD_REVOCATIONS = "old revocations"
    SETTINGS_ON_TRIAL = "settings on trial"
    RESTART_NEEDED = "restart needed"
    NO_REPORT = "no report"


class Held(NamedTuple):
    """A router's certificate."""

    key: Hex
    begins: Time
    ends: Time


class Issued(NamedTuple):
    """More of it, which release 0.2.0 does not report."""

    ca: Hex
    serial: Annotated[str, Field(pattern=r"^[0-9a-f]{1,40}$")]
    enrolment: Count


class Used(NamedTuple):
    """Of the quota, if the medium has one; or else since the daemon started."""

    bytes: Count
    quota_bytes: Count | None


class At(NamedTuple):
    line: Text
    post_m: Annotated[int, Field(ge=-2 * MAX_POST_M, le=2 * MAX_POST_M)]
    direction: Direction | None
    speed_kmh: Annotated[int, Field(ge=0, le=4000)] | None


class Run(NamedTuple):
    """A stretch that one antenna has passed, with a grade for each bin."""

    line: Text
    medium: Name
    first_bin: Bin
    grades: Annotated[str, Field(pattern=r"^[0-9]+$", max_length=MAX_BINS)]


class Sounding(NamedTuple):
    """What a modem said in one bin."""

    line: Text
    medium: Name
    bin: Bin
    signal: Signal


class Wish(NamedTuple):
    """For tiles of the fleet's map, the most wanted first."""

    line: Text
    numbers: Annotated[tuple[Bin, ...], Field(max_length=MAX_TILES)]


Grades = Annotated[str, Field(pattern=r"^[0-9.]+$", max_length=TILE_BINS)]


class Tile(NamedTuple):
    line: Text
    number: Bin
    grades: Annotated[dict[Name, Grades], Field(max_length=MAX_MEDIA)]
    """By medium."""


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Report(Frozen):
    serial: Count = 0
    """A repeat has the same one, and the same coverage."""
    router: Name
    formation: Name | None = None
    car: CarNumber | None = None
    """A router that gives this also gives the next two, for its whole formation."""
    missing_cars: Cars = ()
    cars_with_cable_down: Cars = ()
    leads: bool = False
    version: Word
    certificate: Held
    lists: Annotated[dict[Hex, Count], Field(max_length=8)]
    """The number of each CA's revocation list."""
    digests: Annotated[dict[Hex, Hex], Field(max_length=8)] = {}
    """Of the entries in force from each CA."""
    issued: Issued | None = None
    next_key: Hex | None = None
    problems: Annotated[tuple[Word, ...], Field(max_length=20)] = ()
    links: Annotated[dict[Name, Word], Field(max_length=MAX_MEDIA)] = {}
    used: Annotated[dict[Name, Used], Field(max_length=MAX_MEDIA)] = {}
    at: At | None = None
    coverage: Annotated[tuple[Run, ...], Field(max_length=16)] = ()
    soundings: Annotated[tuple[Sounding, ...], Field(max_length=MAX_SOUNDINGS)] = ()
    wish: Wish | None = None

    @property
    def key(self) -> str:
        return key_of(self.formation, self.router)


class Notice(Frozen):
    serial: Count | None = None
    """Of the report that it answers. None asks for one."""
    router: Name
    wants_request: bool = False
    wants_lists: bool = False
    certificate: Hex | None = None
    lists: Hex | None = None
    """Each of these two is the hash of an item to fetch."""
    tiles: Annotated[tuple[Tile, ...], Field(max_length=MAX_TILES)] | None = None
    """As many of those that the report wished for as fit."""


def key_of(formation: str | None, router: str) -> str:
    """A train can claim any router's name, but only within its own formation."""
    return f"{formation or ''}/{router}"


def encode(message: Report | Notice) -> bytes:
    packer = zlib.compressobj(wbits=-15, zdict=_DICTIONARY)
    text = message.model_dump_json(exclude_defaults=True).encode()
    return VERSION + packer.compress(text) + packer.flush()


M = TypeVar("M", Report, Notice)


def decode(kind: type[M], data: bytes) -> M:
    """Raises `ValueError`."""
    unpacker = zlib.decompressobj(wbits=-15, zdict=_DICTIONARY)
    try:
        text = unpacker.decompress(data[1:], MAX_JSON_BYTES)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if data[:1] != VERSION or not unpacker.eof:
        raise ValueError("it is of another version, cut short, or too long")
    return kind.model_validate_json(text)
