"""The settings, table by table. The docstrings become docs/keys.md and the JSON Schema."""

from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Literal

from pydantic import ConfigDict, Field, PlainValidator

from trainrouterd.config import DEFAULT_SOCKET, railway, values
from trainrouterd.config.addressing import MAX_RELATIVE, Plan
from trainrouterd.config.fields import (
    Address,
    Baud,
    Command,
    Domain,
    Duration,
    File,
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
from trainrouterd.config.values import Amount, SocketAddress, Target
from trainrouterd.config.wayside import MAX_FEEDS, MAX_SENSORS, Area, Cab, Feed, Sensor
from trainrouterd.config.zones import MAX_RULES, Allow, Multicast, Zone

MAX_MEDIA = 8
MAX_CLASSES = 127
MAX_HOSTS = 500
MAX_STRETCHES = 200
HTTP = SocketAddress(IPv4Address("127.0.0.1"), 4783)
TERMS = "metered", "cost", "probe_budget", "shape", "shape_back", "copy_dscp"
"""The keys of a medium that its links take with their keys."""

Length = Annotated[float, PlainValidator(railway.length)]


class Local(Table):
    kind: Literal["tun", "tap"] = "tun"
    """Only a car can have a TAP. See [TUN or TAP](formations.md#tun-or-tap)."""
    bridge: Interface | None = None
    """The bridge that a TAP joins"""
    device: Interface = "train0"
    """The device that the daemon makes"""
    mtu: Mtu = 1500
    """The LAN's MTU"""
    address: Address | None = None
    """This router's address on its LAN. Required, but not in a car."""


class Guard(Table):
    enabled: bool = True
    """Turn it off only if a firewall of your own does the same"""
    lan: OneOrMore[Interface] = []
    """More interfaces to trust as the LAN is trusted"""
    exits: OneOrMore[Interface] = []
    """Modems by which terminals may leave unsealed, through a NAT of your own"""


class Offloads(Table):
    local: bool = True
    """Checksum and segmentation offloads on the TUN or TAP"""
    udp_segment: bool = True
    """Send a run of datagrams in one call"""
    udp_gro: bool = True
    """Receive a run of datagrams in one call"""


class Formation(Table):
    name: Name
    """Unique in the fleet"""
    car: Annotated[int, Field(ge=1, le=255)]
    """1 to 255, unique in the formation"""
    low: OneOrMore[Interface] = []
    """The inter-car interface toward the formation's low end, or [two](backbone.md#two-cables)"""
    high: OneOrMore[Interface] = []
    """And toward its high end"""
    port: Port = 4781
    """The inter-car UDP port, the same in every car"""
    directory_port: Port | None = None
    """A TCP port on which terminals can [follow the train](formations.md#the-train-directory)"""
    first_byte: Annotated[int, Field(ge=1, le=223)] = Plan().first_byte
    """Of the [address plan](formations.md#addresses), the same in every car"""
    offset: Annotated[int, Field(ge=0, le=255)] = Plan().offset
    """Likewise; 63 to 192, or nearer to 0 and 255 with a lower `max_formations`"""
    max_formations: Annotated[int, Field(ge=1, le=MAX_RELATIVE + 1)] = MAX_RELATIVE + 1
    """The most that are ever coupled in one train, up to 64. With fewer, the plan
    [takes fewer addresses](formations.md#addresses).
    """
    car_length: Length = 20.0
    """From coupler to coupler, to tell [where each antenna is](lending.md#antennas)"""

    @property
    def cables(self) -> list[str]:
        return [*self.low, *self.high]

    @property
    def plan(self) -> Plan:
        return Plan(self.first_byte, self.offset, self.max_formations - 1)


class Trust(Table):
    ca: File
    """It may hold several certificates, so that a fleet can move to a new CA"""
    certificate: File
    """This router's"""
    key: File
    """Its private key"""
    revoked: File | None = None
    """The CA's revocation list; `ca.crl` beside `ca`, if there is one"""


class Ritp(Table):
    mtu: Mtu = 1400
    """The largest packet that this router sends by RITP; use one value everywhere. Sealing adds 80
    bytes over IPv4 and 100 over IPv6, and 8 more between relays.
    """
    routes: OneOrMore[Network] = []
    """The networks that this router's LAN reaches by RITP. Set it in every car that is to reach the
    ground. Wayside and ground routers add the trains' blocks by themselves.
    """
    serves: OneOrMore[Network] = []
    """The networks behind this router. Required at a wayside; on the ground, everything."""
    between_trains: bool = True
    """At a wayside: whether it passes packets [between trains](security.md#between-trains) while
    it reaches no ground router
    """
    report: bool = True
    """Whether it [reports to the ground](fleet.md#reports). Without that, it gets no certificate or
    revocation list over the air.
    """
    selection: Literal["guarded", "plain"] = "guarded"
    """In a car. See [Choosing links](radios.md#choosing-links)."""
    lead: bool | None = None
    """In a car: whether it may [lead](lending.md#the-lead), for which it needs a certificate. True
    if it has media.
    """


class Stretch(Table):
    start: Post
    """The lower post"""
    end: Post
    """The higher post"""
    line: Text | None = None
    """The line's name; every line if left out"""


class Medium(Table):
    interface: Interface | None = None
    """The socket is bound to it. Required in a car."""
    connect: Annotated[dict[str | None, tuple[Target, ...]], PlainValidator(values.callees)] = {}
    """To call: a socket address or [host name](modems.md#host-names), or a list of them for one
    router. For several routers, a table by their names, as in `{ w1 = "192.0.2.1" }`.
    """
    listen: Annotated[SocketAddress, PlainValidator(values.listening_address)] | None = None
    """To listen: a port, or a socket address"""
    tcp_port: Port | None = None
    """At both ends: a way in [where UDP does not pass](modems.md#where-udp-is-blocked), as 443"""
    metered: bool = False
    """For a caller: bytes cost money"""
    cost: Annotated[float, Field(ge=0, le=1e9)] | None = None
    """For a caller: the price of a megabyte; 0, or 1 if metered. The cheaper wins a tie."""
    quota: Annotated[values.Quota, PlainValidator(values.quota)] | None = None
    """For a caller: its [data plan](modems.md#quotas), as `"50 GB/month"` or `"2 GB/day"`"""
    quota_reset_day: Annotated[int, Field(ge=1, le=31)] = 1
    """The day of the month on which the count starts again"""
    quota_priority: Annotated[int, Field(ge=0, le=7)] = 2
    """Past its quota, the medium carries only priorities from 0 to this"""
    roaming: bool = True
    """For a caller: whether it may be used while its modem [roams](modems.md#roaming)"""
    roaming_cost: Annotated[float, Field(ge=0, le=1e9)] | None = None
    """The price of a megabyte while it roams. Above 0, it is metered then."""
    roaming_quota: Annotated[values.Quota, PlainValidator(values.quota)] | None = None
    """A data plan for roaming, which is counted apart from `quota`"""
    hung_after: Annotated[float, PlainValidator(values.duration_or_off)] = 180.0
    """A connected modem that has carried nothing for so long is
    [recovered](modems.md#a-modem-that-has-hung). From 5 s, or `"off"`.
    """
    hung_command: Command | None = None
    """The last remedy for it, as a list of words. It has 30 s."""
    witness: Address | None = None
    """A name server that always answers over that modem; the carrier's if left out"""
    probe_budget: Annotated[float, PlainValidator(values.bit_rate)] | None = None
    """A rate for [idle probing](radios.md#probing) of each link, both ways together. A caller's is
    `"256 kbit/s"`, or `"80 MB/month"` if metered. A listener's is an upper limit.
    """
    shape: Shape | None = None
    """For a caller: how it [keeps the queue here](scheduler.md#how-much-a-link-is-given).
    `"measured"`, the default, goes by delay. Or give a fixed rate, or `"off"`.
    """
    shape_back: Shape | None = None
    """The same for what the other end sends, if it differs"""
    copy_dscp: bool = True
    """For a caller: both ends mark a sealed datagram with the DSCP of a packet that has a class"""
    up: Command | None = None
    """In a car: a command, as a list of words, run as the medium's sections near. It has 30 s, and
    is repeated if it fails.
    """
    down: Command | None = None
    """Likewise, once they have ended"""
    lend: bool = False
    """In a car: [coupled formations](lending.md#lending-to-a-coupled-formation) may use it too"""
    antenna: Length | None = None
    """In a car: how far its antenna is from the car's low end; the middle if left out"""
    stretches: Annotated[list[Stretch], Field(max_length=MAX_STRETCHES)] = []
    """In a car with a position: the medium is used [only there](modems.md#stretches-of-line)."""

    @property
    def price(self) -> float:
        return float(self.metered) if self.cost is None else self.cost

    @property
    def minds_roaming(self) -> bool:
        return not self.roaming or self.roaming_cost is not None or bool(self.roaming_quota)

    @property
    def while_roaming(self) -> "Medium":
        if (cost := self.roaming_cost) is None:
            return self
        return self.model_copy(update={"cost": cost, "metered": self.metered or cost > 0})


class Section(Table):
    name: Text
    """For the log"""
    router: Name
    """The wayside router"""
    medium: Name
    """The medium that reaches it"""
    start: Post
    """The lower post"""
    end: Post
    """The higher post"""
    line: Text | None = None
    """The line's name; every line if left out"""


class TrafficClass(Table):
    mode: Literal["switch", "duplicate", "bond"] = "switch"
    """See [Classes](scheduler.md#classes)."""
    prefer: Literal["rate", "loss", "cost", "delay"] = "rate"
    """For switch mode. With `"cost"`, a bond takes only the cheapest links."""
    priority: Annotated[int, Field(ge=0, le=7)] = 4
    """0 to 7; the lowest goes first"""
    resend: bool = False
    """Resend until it is confirmed"""
    lifetime: Duration | None = None
    """From 1 ms to 5 min; `"5s"` if resent. For a bond it is a deadline."""
    media: OneOrMore[Name] = []
    """It uses no others, in either direction. Give the names that the trains use."""
    spill_below: Annotated[float, PlainValidator(values.bit_rate)] | None = None
    """A rate. With `prefer = "cost"`, dearer links help when the cheap ones give less."""
    share: Annotated[float, PlainValidator(values.share)] | None = None
    """As in `"10%"`: what it gets of its links even when better priorities would take all"""
    zone: OneOrMore[Name] = []
    """[Zones](zones.md#priorities), such as `"main"`. Left out, it is any but those of guests."""
    dscp: OneOrMore[Annotated[int, PlainValidator(values.dscp)]] = []
    """0 to 63, or a name such as `"EF"`, `"AF31"` or `"CS6"`"""
    protocol: OneOrMore[Annotated[int, PlainValidator(values.protocol)]] = []
    """A number, or tcp, udp, icmp, udplite, dccp, sctp, gre or esp"""
    source: OneOrMore[Network] = []
    """Networks, as the sending router's LAN knows them"""
    destination: OneOrMore[Network] = []
    """Likewise"""
    port: OneOrMore[PortRange] = []
    """Either port, so that one class serves both ways. A range is as `"5000-5010"`."""
    source_port: OneOrMore[PortRange] = []
    """Ports or ranges"""
    destination_port: OneOrMore[PortRange] = []
    """Likewise"""

    @property
    def use(self) -> str:
        """What a link that carries it is chosen for."""
        if self.mode == "bond" or (self.spill_below and not self.resend):
            return "cheap bond" if self.prefer == "cost" else "bond"
        return "duplicate" if self.mode == "duplicate" else self.prefer

    @property
    def matches_everything(self) -> bool:
        treatment = "mode", "prefer", "priority", "resend", "lifetime", "media", "spill_below"
        return self.model_fields_set <= {*treatment, "share"}


class Limit(Table):
    port: OneOrMore[Name]
    """`"local"`, `"low"`, `"high"`, or the name of a medium or a zone"""
    zone: OneOrMore[Name] = []
    """It is only for these zones, and wins over a limit for all that has the same `source`"""
    source: Network = IPv4Network("0.0.0.0/0")
    """A network, as this router's LAN knows it. The narrowest that covers an address applies."""
    rate: Annotated[Amount, PlainValidator(values.rate)]
    """For each address in `source`. Bits count the whole IP packet."""
    burst: Annotated[Amount, PlainValidator(values.amount)] | None = None
    """An amount, in the rate's kind of unit; 0.1 s of it, and at least 2 packets"""


class Capacity(Table):
    capacity: Annotated[Amount | Literal["measured"], PlainValidator(values.capacity)]
    """A rate, or `"measured"` for a medium"""
    burst: Annotated[Amount, PlainValidator(values.amount)] | None = None
    """An amount; 0.3 s of the capacity, and at least 6 packets"""


class Tracking(Table):
    coast: Duration = 60.0
    """How long to carry on from speed alone"""
    odometer_coast: Duration = 600.0
    """How long to carry on while odometer readings arrive"""
    max_offset: Annotated[float, PlainValidator(railway.length)] = 50.0
    """How far from the line a fix may be, up to 200 m"""
    max_speed: Annotated[float, PlainValidator(railway.speed)] = 400 / 3.6
    """No train here is faster"""


class Position(Tracking):
    lines: OneOrMore[File]
    """[Line files](position.md), one for each line"""
    gpsd: Annotated[SocketAddress, socket_address(values.socket_address, 2947)] | None = None
    """gpsd's socket address; the port is 2947 if left out"""
    udp: Annotated[SocketAddress, socket_address(values.listening_address, 10110)] | None = None
    """A port or socket address (port 10110) for NMEA. Anyone who reaches it can send fixes."""
    serial: File | None = None
    """A serial port with NMEA"""
    baud: Baud = 9600
    """Its rate"""
    antenna: Length | None = None
    """How far the receiver's antenna is from the car's low end; the middle if left out"""
    high_end: Annotated[railway.Direction, PlainValidator(railway.direction)] | None = None
    """`"down"` if the formation's high end leads when the train runs down, or else `"up"`. It
    places [other cars' antennas](lending.md#antennas).
    """
    nmea_to: OneOrMore[Name] = []
    """Zones, such as `"main"`, on whose LAN in this car the position is
    [broadcast](position.md#giving-the-position-to-other-systems)
    """
    nmea_port: Port = 10110
    """Their UDP port"""


class Http(Table):
    listen: Annotated[SocketAddress, socket_address(values.listening_address, HTTP.port)] = HTTP
    """A port, or a socket address"""
    token_file: File | None = None
    """Holds a secret of 16 or more characters. Required, unless on loopback."""
    certificate: File | None = None
    """For TLS: a PEM certificate that browsers trust for this box's name"""
    key: File | None = None
    """Its private key"""


class Pool(Table):
    networks: OneOrMore[Network]
    """Where leases come from"""
    prefix: Annotated[int, Field(ge=16, le=23)] = 22
    """The size of a new lease, 16 to 23. A smaller one [grows](names.md#a-block-that-is-too-small)
    to this if a car is outside it."""


class Publish(Table):
    server: NameServer
    """Its socket address"""
    key_name: Domain
    """The name of its HMAC-SHA256 TSIG key"""
    key_file: File
    """Holds the secret, in Base64"""


class Dns(Table):
    zone: Domain
    """Such as `"trains.example"`"""
    ttl: Duration = 1.0
    """Of the names in it"""
    serve: bool = True
    """Answer on port 53 of this router's address"""
    forward: OneOrMore[NameServer] = []
    """In a car: name servers for all other names, tried in order"""
    publish: Publish | None = None
    """On the ground: a name server to keep up to date."""


class Messages(Table):
    quota: Annotated[float, PlainValidator(values.size)] = 4e9
    """For the outbox, the inbox and published items together"""
    cache: Annotated[float, PlainValidator(values.size)] = 256e6
    """For copies of items"""


class Config(Table):
    # A reload replaces its tables in place, so that every part sees the new ones.
    model_config = ConfigDict(frozen=False)

    name: Name
    """This box's, as in its certificate"""
    role: Role
    """The last three are for [freight trains](freight.md)."""
    control_socket: File = DEFAULT_SOCKET
    """Where `trainrouterctl` finds the daemon"""
    state_dir: File = Path("/var/lib/trainrouterd")
    """Where all that is stored is kept"""
    local: Local = Local()
    """The port toward the LAN."""
    guard: Guard = Guard()
    """The rules that [keep strangers out](security.md#strangers)."""
    offloads: Offloads = Offloads()
    """Each is used if the kernel has it. Rule one out when a driver misbehaves."""
    formation: Formation | None = None
    """Required in a car."""
    multicast: Multicast = Multicast()
    """For a car. Where both keys cover a group, the narrower range decides."""
    zones: dict[Name, Zone] = {}
    """Up to 16 networks that are [kept apart](zones.md) from the LAN and from each other. The LAN
    is the zone `main`, whose table takes only `best_priority`, `couplings` and `coupled_priority`.
    """
    allow: Annotated[list[Allow], Field(max_length=MAX_RULES)] = []
    """Up to 256 rules for [what may pass between zones](zones.md#rules), with its answers."""
    trust: Trust | None = None
    """PEM files, for a router with media. Left out, they are `ca.crt`, `NAME.crt` and `NAME.key`.
    """
    ritp: Ritp = Ritp()
    """What goes by radio."""
    media: Annotated[dict[Name, Medium], Field(max_length=MAX_MEDIA)] = {}
    """Up to 8. A medium calls or listens, and a car's always call. Two may share an interface."""
    classes: Annotated[dict[Name, TrafficClass], Field(max_length=MAX_CLASSES)] = {}
    """Up to 127. The first in the file that matches decides: every key given must have a value that
    fits. Later fragments keep the class of their first.
    """
    sections: list[Section] = []
    """In a car with a position: where each wayside router's radio reaches. A link that is in no
    section is taken to reach everywhere.
    """
    blocks: dict[Name, Network] = {}
    """Not in a car. `FORMATION = "100.64.0.0/22"` pins [a block](names.md#blocks), from /16 to /23.
    A reload only adds one, or makes one larger.
    """
    pool: Pool | None = None
    """On the ground. Without it, only formations in `[blocks]` are admitted."""
    hosts: Annotated[dict[HostName, Address], Field(max_length=MAX_HOSTS)] = {}
    """In a car. `NAME = "10.64.1.10"` names a host. Up to 500, the same in every car."""
    dns: Dns | None = None
    """In a car or on the ground. See [Trains by name](names.md)."""
    limits: list[Limit] = []
    """A token bucket for each source address, on an outgoing port. See [Limits](limits.md)."""
    ports: dict[Name, Capacity] = {}
    """An outgoing port whose [capacity is shared](limits.md#sharing-a-capacity) by priority."""
    post: Post | None = None
    """Where a wayside or ground router stands"""
    line: Text | None = None
    """And on which line"""
    sensors: Annotated[dict[Name, Sensor], Field(max_length=MAX_SENSORS)] = {}
    """Up to 4,096 sources that have [a rank](limits.md#ranks)."""
    feeds: Annotated[dict[Name, Feed], Field(max_length=MAX_FEEDS)] = {}
    """Up to 64 [feeds to trains](crossings.md), each named after its sensor."""
    areas: list[Area] = []
    """In a car with a position: where it asks for feeds. A reload cannot add the first."""
    cab: Cab = Cab()
    """In a car: what is done with feeds."""
    messages: Messages = Messages()
    """Room for [messages and items](messages.md)."""
    publishers: dict[Text, OneOrMore[Name]] = {}
    """On the ground. `"timetable/*" = ["ground", "a"]` says which routers or formations may publish
    such items; the longest pattern decides. Else only this router may.
    """
    position: Position | None = None
    """In a car. See [Position](position.md)."""
    sensornet: Sensornet | None = None
    """For a sensor, relay or host. See [Freight trains](freight.md)."""
    http: Http | None = None
    """With this table, the daemon serves [the API](commands.md#http), metrics and its pages."""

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
        return ["local", *sides, *self.media, *self.zone_interfaces]

    @property
    def zone_interfaces(self) -> dict[str, str]:
        """By zone."""
        return {name: zone.interface for name, zone in self.zones.items() if zone.interface}

    @property
    def names_device(self) -> str | None:
        """The TUN by which the zones reach our name server."""
        serves = self.dns and self.dns.serve and self.zone_interfaces
        return f"{self.local.device.encode()[:11].decode(errors='ignore')}-dns" if serves else None
