"""The tables for the sensor network, and for a battery plan. See docs/freight.md."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, ValidationInfo

from trainrouterd.config import values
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
    frame: Annotated[int, Field(ge=76, le=250)] = 80
    processing: Duration = 0.02
    burst: Duration = 0.4
    duty: Duration = 360.0

    def airtime_s(self, size: int) -> float:
        return 8 * (PREAMBLE_BYTES + size) / self.rate


class Radio(Air):
    interface: Interface | None = None
    port: Port = 4784
    serial: File | None = None
    baud: Baud = 115200
    sleep_pin: Literal["dtr", "rts"] | None = None


class Rounds(Table):
    period: Duration = 60.0
    procedure: Literal["fast", "stepwise"] = "fast"
    reach: Annotated[int, Field(ge=1, le=7)] = 3
    probes: Annotated[int, Field(ge=1, le=15)] = 5
    doze: Duration = 0.0


class Bounds(Table):
    above: Real | None = None
    below: Real | None = None


class Sensornet(Rounds):
    key_file: File
    radio: Radio
    consist: Annotated[Path | str, PlainValidator(file_or_url)] | None = None
    alarms: dict[ReadingName, Bounds] = {}
    udp: (
        Annotated[SocketAddress, socket_address(values.listening_address, READINGS_PORT)] | None
    ) = None
    files: Annotated[dict[ReadingName, File], Field(max_length=MAX_READINGS)] = {}
    relay: Name | None = None
