"""The tables for sensors by the line, and for their feeds to trains. See docs/crossings.md."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from trainrouterd.config import values
from trainrouterd.config.fields import (
    Baud,
    Duration,
    File,
    Group,
    Name,
    Network,
    OneOrMore,
    Post,
    Real,
    Table,
    Text,
    Way,
    socket_address,
)
from trainrouterd.config.railway import Direction
from trainrouterd.config.values import SocketAddress

MAX_SENSORS = 4096
MAX_FEEDS = 64
USUAL_PRIORITY = 100
RTP_PORT = 5004

Format = Literal["number", "jpeg", "mpegts", "rtp"]


class Sensor(Table):
    address: Network
    kind: Text = "sensor"
    title: Text | None = None
    line: Text | None = None
    post: Post | None = None
    priority: Annotated[int, Field(ge=0, le=1000)] | None = None


class Window(Table):
    """Where a train is, and which way it is going."""

    line: Text | None = None
    direction: Way | None = None
    start: Post
    end: Post

    def holds(self, line: str | None, direction: Direction | None, post_m: float) -> bool:
        return (
            self.line in (None, line)
            and self.direction in (None, direction)
            and self.start <= post_m <= self.end
        )


class Feed(Table):
    format: Format
    udp: Annotated[SocketAddress, socket_address(values.listening_address, RTP_PORT)] | None = None
    serial: File | None = None
    baud: Baud = 9600
    trigger_file: File | None = None
    above: Real | None = None
    hold: Duration = 0.0
    release: Duration | None = None
    warn_above: Real | None = None
    unit: Text | None = None
    stale_after: Duration | None = None
    windows: list[Window] = []
    group: Group | None = None
    traffic_class: Annotated[Name | None, Field(alias="class")] = None


class Area(Window):
    routers: OneOrMore[Name]
    group: Group | None = None


class Cab(Table):
    player: Annotated[SocketAddress, socket_address(values.socket_address, RTP_PORT)] | None = None
    decoder: Annotated[list[str], PlainValidator(values.command)] = ["ffmpeg"]
