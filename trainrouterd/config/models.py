"""The settings, table by table. docs/configuration.md explains each one."""

from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from trainrouterd.addressing import MAX_RELATIVE, Plan
from trainrouterd.config import DEFAULT_SOCKET, railway, values
from trainrouterd.config.fields import (
    Address,
    Baud,
    Command,
    Domain,
    Duration,
    File,
    Group,
    HostName,
    Interface,
    Mtu,
    Name,
    NameServer,
    Network,
    OneOrMore,
    Port,
    PortRange,
    Post,
    Role,
    Shape,
    Table,
    Text,
    socket_address,
)
from trainrouterd.config.sensornet import ROLES, Sensornet
from trainrouterd.config.values import Amount, SocketAddress
from trainrouterd.config.wayside import MAX_FEEDS, MAX_SENSORS, Area, Cab, Feed, Sensor

MAX_MEDIA = 8
MAX_CLASSES = 127
MAX_HOSTS = 500
HTTP = SocketAddress(IPv4Address("127.0.0.1"), 4783)


class Local(Table):
    kind: Literal["tun", "tap"] = "tun"
    bridge: Interface | None = None
    device: Interface = "train0"
    mtu: Mtu = 1500
    address: Address | None = None


class Offloads(Table):
    local: bool = True
    udp_segment: bool = True
    udp_gro: bool = True


class Formation(Table):
    name: Name
    car: Annotated[int, Field(ge=1, le=255)]
    low: Interface | None = None
    high: Interface | None = None
    port: Port = 4781
    directory_port: Port | None = None
    first_byte: Annotated[int, Field(ge=1, le=223)] = Plan().first_byte
    offset: Annotated[int, Field(ge=MAX_RELATIVE, le=255 - MAX_RELATIVE)] = Plan().offset

    @property
    def plan(self) -> Plan:
        return Plan(self.first_byte, self.offset)


class Multicast(Table):
    formation: OneOrMore[Group] = []
    train: OneOrMore[Group] = []


class Trust(Table):
    ca: File
    certificate: File
    key: File


class Ritp(Table):
    mtu: Mtu = 1400
    routes: OneOrMore[Network] = []
    serves: OneOrMore[Network] = []
    selection: Literal["guarded", "plain"] = "guarded"


class Medium(Table):
    interface: Interface | None = None
    connect: Annotated[dict[str | None, SocketAddress], PlainValidator(values.callees)] = {}
    """By the router's name, or under None if any router may answer."""
    listen: Annotated[SocketAddress, PlainValidator(values.listening_address)] | None = None
    metered: bool = False
    cost: Annotated[float, Field(ge=0, le=1e9)] | None = None
    probe_budget: Annotated[float, PlainValidator(values.bit_rate)] | None = None
    shape: Shape | None = None
    shape_back: Shape | None = None
    up: Command | None = None
    down: Command | None = None

    @property
    def price(self) -> float:
        return float(self.metered) if self.cost is None else self.cost


class Section(Table):
    name: Text
    router: Name
    medium: Name
    start: Post
    end: Post
    line: Text | None = None


class TrafficClass(Table):
    mode: Literal["switch", "duplicate"] = "switch"
    prefer: Literal["rate", "loss", "cost"] = "rate"
    priority: Annotated[int, Field(ge=0, le=7)] = 4
    resend: bool = False
    lifetime: Duration | None = None
    dscp: OneOrMore[Annotated[int, PlainValidator(values.dscp)]] = []
    protocol: OneOrMore[Annotated[int, PlainValidator(values.protocol)]] = []
    source: OneOrMore[Network] = []
    destination: OneOrMore[Network] = []
    port: OneOrMore[PortRange] = []
    source_port: OneOrMore[PortRange] = []
    destination_port: OneOrMore[PortRange] = []

    @property
    def matches_everything(self) -> bool:
        return self.model_fields_set <= {"mode", "prefer", "priority", "resend", "lifetime"}


class Limit(Table):
    port: OneOrMore[Name]
    source: Network = IPv4Network("0.0.0.0/0")
    rate: Annotated[Amount, PlainValidator(values.rate)]
    burst: Annotated[Amount, PlainValidator(values.amount)] | None = None


class Capacity(Table):
    capacity: Annotated[Amount | Literal["measured"], PlainValidator(values.capacity)]
    burst: Annotated[Amount, PlainValidator(values.amount)] | None = None


class Tracking(Table):
    coast: Duration = 60.0
    odometer_coast: Duration = 600.0
    max_offset: Annotated[float, PlainValidator(railway.length)] = 50.0
    max_speed: Annotated[float, PlainValidator(railway.speed)] = 400 / 3.6


class Position(Tracking):
    lines: OneOrMore[File]
    gpsd: Annotated[SocketAddress, socket_address(values.socket_address, 2947)] | None = None
    udp: Annotated[SocketAddress, socket_address(values.listening_address, 10110)] | None = None
    serial: File | None = None
    baud: Baud = 9600


class Http(Table):
    listen: Annotated[SocketAddress, socket_address(values.listening_address, HTTP.port)] = HTTP
    token_file: File | None = None


class Pool(Table):
    networks: OneOrMore[Network]
    prefix: Annotated[int, Field(ge=16, le=23)] = 22


class Publish(Table):
    server: NameServer
    key_name: Domain
    key_file: File


class Dns(Table):
    zone: Domain
    ttl: Duration = 1.0
    serve: bool = True
    forward: OneOrMore[NameServer] = []
    publish: Publish | None = None


class Messages(Table):
    quota: Annotated[float, PlainValidator(values.size)] = 4e9
    cache: Annotated[float, PlainValidator(values.size)] = 256e6


class Config(Table):
    name: Name
    role: Role
    control_socket: File = DEFAULT_SOCKET
    state_dir: File = Path("/var/lib/trainrouterd")
    local: Local = Local()
    offloads: Offloads = Offloads()
    formation: Formation | None = None
    multicast: Multicast = Multicast()
    trust: Trust | None = None
    ritp: Ritp = Ritp()
    media: Annotated[dict[Name, Medium], Field(max_length=MAX_MEDIA)] = {}
    classes: Annotated[dict[Name, TrafficClass], Field(max_length=MAX_CLASSES)] = {}
    sections: list[Section] = []
    blocks: dict[Name, Network] = {}
    pool: Pool | None = None
    hosts: Annotated[dict[HostName, Address], Field(max_length=MAX_HOSTS)] = {}
    dns: Dns | None = None
    limits: list[Limit] = []
    ports: dict[Name, Capacity] = {}
    post: Post | None = None
    line: Text | None = None
    sensors: Annotated[dict[Name, Sensor], Field(max_length=MAX_SENSORS)] = {}
    feeds: Annotated[dict[Name, Feed], Field(max_length=MAX_FEEDS)] = {}
    areas: list[Area] = []
    cab: Cab = Cab()
    messages: Messages = Messages()
    publishers: dict[Text, OneOrMore[Name]] = {}
    position: Position | None = None
    sensornet: Sensornet | None = None
    http: Http | None = None

    @property
    def is_router(self) -> bool:
        return self.role not in ROLES

    @property
    def address(self) -> IPv4Address:
        """The router's own address on its LAN."""
        if self.formation:
            return self.formation.plan.router(self.formation.car)
        assert self.local.address, "checked when the file is loaded"
        return self.local.address

    @property
    def party(self) -> str:
        """What other routers know it as. A train goes by its formation."""
        return self.formation.name if self.formation else self.name

    @property
    def lan_side(self) -> tuple[str, str | None]:
        """The address and interface on which to serve the LAN. With a TAP, the box has its own."""
        return ("", self.local.bridge) if self.local.bridge else (str(self.address), None)

    @property
    def port_names(self) -> list[str]:
        """The outgoing ports that a limit may name."""
        sides = [side for side in ("low", "high") if getattr(self.formation, side, None)]
        return ["local", *sides, *self.media]
