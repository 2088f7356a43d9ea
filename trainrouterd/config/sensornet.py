"""The tables for the sensor network, and for a battery plan. See docs/freight.md."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, ValidationInfo

from trainrouterd.config import codepages, values
from trainrouterd.config.fields import (
    Baud,
    Duration,
    File,
    Interface,
    Name,
    Port,
    Real,
    Table,
    beside_config,
    socket_address,
)
from trainrouterd.config.values import SocketAddress

ROLES = ("sensor", "relay", "host")
MAX_CARS = 127
MAX_READINGS = 8
MAX_NAME_BYTES = 16
PREAMBLE_BYTES = 16  # what a modem puts before a frame
SERIAL_BITS = 10  # for a byte
READINGS_PORT = 4785


def reading_name(value: object) -> str:
    if len((name := values.name(value)).encode()) > MAX_NAME_BYTES:
        raise ValueError(f"{name!r} is too long; a reading's name has up to {MAX_NAME_BYTES} bytes")
    return name


def file_or_url(value: object, info: ValidationInfo) -> Path | str:
    if isinstance(value, str) and "://" in value:
        if not re.fullmatch(r"https?://[!-~]+", value):
            raise ValueError(
                "a URL starts with http:// or https://, and is in ASCII with no spaces"
            )
        return value
    return beside_config(value, info)


ReadingName = Annotated[str, PlainValidator(reading_name)]


class Air(Table):
    rate: Annotated[float, PlainValidator(values.bit_rate)] = 250e3
    """On the air"""
    frame: Annotated[int, Field(ge=76, le=250)] = 80
    """The most bytes in a frame, 76 to 250"""
    processing: Duration = 0.02
    """From a frame's end until its receiver can answer"""
    burst: Duration = 0.4
    """The longest that a frame may last"""
    duty: Duration = 360.0
    """The most airtime in any hour"""

    def airtime_s(self, size: int) -> float:
        return 8 * (PREAMBLE_BYTES + size) / self.rate


class Radio(Air):
    interface: Interface | None = None
    """To broadcast by UDP"""
    port: Port = 4784
    """Its UDP port"""
    serial: File | None = None
    """Or a transparent modem's serial port"""
    baud: Baud = 115200
    """Its rate"""
    sleep_pin: Literal["dtr", "rts"] | None = None
    """The line that puts the modem to sleep"""
    sleep_level: Literal["high", "low"] = "high"
    """At which it sleeps, on a 3.3 V serial port, where a line that is asserted is low"""

    def sending_s(self, size: int) -> float:
        """From a write to the serial port until the modem is sure to have sent it."""
        return SERIAL_BITS * size / self.baud + self.processing + self.airtime_s(size)


class Rounds(Table):
    period: Duration = 60.0
    """Between rounds, up to 1 h. Files are read twice as often."""
    procedure: Literal["fast", "stepwise"] = "fast"
    """The host's. See [Rounds](freight.md#rounds)."""
    reach: Annotated[int, Field(ge=1, le=7)] = 3
    """The most cars that a hop is taken to span, 1 to 7"""
    probes: Annotated[int, Field(ge=1, le=15)] = 5
    """The host's: how many test each link, 1 to 15"""
    doze: Duration = 0.0
    """A relay that is in no train listens only this often. The same in the whole fleet."""


class Bounds(Table):
    above: Real | None = None
    """A higher value is an alarm"""
    below: Real | None = None
    """A lower value is an alarm"""


class Sensornet(Rounds):
    key_file: File
    """Holds the fleet's secret, of 16 or more characters"""
    radio: Radio
    """Give `interface` or `serial`."""
    consist: Annotated[Path | str, PlainValidator(file_or_url)] | None = None
    """For a host: the list's file or URL"""
    consist_encoding: Annotated[str, PlainValidator(codepages.encoding)] | None = None
    """The list's, such as `"gbk"` or `"cp949"`, if it is [in doubt](freight.md#the-consist-list)"""
    alarms: dict[ReadingName, Bounds] = {}
    """For a host: bounds on the readings of that name."""
    stale_after: Duration | None = None
    """For a host: an older reading is [stale](freight.md#old-readings). Left out, a few periods."""
    udp: (
        Annotated[SocketAddress, socket_address(values.listening_address, READINGS_PORT)] | None
    ) = None
    """For a sensor or relay: a port or socket address (port 4785) for readings"""
    files: Annotated[dict[ReadingName, File], Field(max_length=MAX_READINGS)] = {}
    """For a sensor or relay: `NAME = "FILE"` reads a number from a file"""
    relay: Name | None = None
    """For a sensor: its car's relay"""
