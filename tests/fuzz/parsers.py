"""What Python reads from the air, from sensors, and from files."""

import json
import struct
from contextlib import suppress
from functools import reduce
from ipaddress import IPv4Address, IPv6Address
from itertools import count
from operator import xor

from dns import message, rrset

from netlab import scenario
from netlab.namespaces import LabError
from netlab.wiring import recordings
from tests.formation import test_health, test_querier
from tests.formation.test_takeover import Formation
from tests.formation.train import HIGH, LOW, Train
from tests.fuzz.target import Target
from tests.ground.test_zone import ZONE
from tests.packets import CHECKOUT
from tests.position.lines import segment, sign, write
from tests.position.test_formats import FILES
from tests.position.test_logs import LOGS
from tests.ritp.link.simulation import Medium
from trainrouterd.config import loader, railway, values, zones
from trainrouterd.config.addressing import cars_outside, tag_of
from trainrouterd.config.models import Tracking
from trainrouterd.config.sensornet import Air, Rounds
from trainrouterd.crossing import framing, wire
from trainrouterd.crossing.lookout import Lookout
from trainrouterd.crossing.reception import Reception
from trainrouterd.crossing.video import mpeg, rtsp, sdp, smjpeg
from trainrouterd.crossing.video.repeater import Repeater
from trainrouterd.crossing.video.unpacker import Unpacker
from trainrouterd.errors import UserError
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.formation import warnings
from trainrouterd.formation.hello import Radio
from trainrouterd.formation.roster import Roster
from trainrouterd.formation.takeover import Takeover
from trainrouterd.ground import dns_server, dns_wire
from trainrouterd.ground.store import lease_named
from trainrouterd.messages.wire import Receipt, Status
from trainrouterd.position import fixes, line, logs
from trainrouterd.position.tracker import Tracker
from trainrouterd.ritp.link import wire as link_wire
from trainrouterd.sensornet import battery, consist, radios, simulation
from trainrouterd.sensornet.frames import MAC_BYTES, Frame, Kind, Seal
from trainrouterd.system import netlink
from trainrouterd.trust import stamps

EXAMPLES = CHECKOUT / "config"
CUT_SHORT = ValueError, struct.error
SDP = b"m=video 5004 RTP/AVP 96\na=rtpmap:96 H264/9\na=fmtp:96 sprop-parameter-sets=Z0LADQ==,aM4P\n"
NMEA = [
    b"GPRMC,093015.40,A,3540.8720,N,13946.0260,E,43.2,12.0,010426,,,A",
    b"GNGGA,093016.00,3540.8730,N,13946.0260,E,1,08,0.9,5.4,M,39.0,M,,",
    b"GPGLL,3540.8740,N,13946.0260,E,235959.00,A,A",
    b"GPZDA,093017.00,01,04,2026,00,00",
    b"GNGNS,093018.00,3540.8750,N,13946.0260,E,AN,08,1.0,5.4,39.0,,",
    b"GPVTG,12.0,T,,M,43.2,N,80.0,K,A",
    b"GPGST,093018.00,1.2,3.0,2.0,10,2.5,2.5,5.0",
]


def _ticks(step_s):
    return (step_s * n for n in count()).__next__


def _sentence(body):
    return b"$%s*%02X\r\n" % (body, reduce(xor, body, 0))


def hellos(spaces):
    train, now = Train(), _ticks(0.01)
    a, b = train.add("a", [1, 2, 3]), train.add("あずさ", [1, 2])
    train.join((a[-1], HIGH), (b[0], LOW))
    train.run(1)
    seeds = [each.datagram for car in train.cars for each in car.discovery.neighbours.values()]
    discovery, sender = a[1].discovery, Endpoint.at(IPv6Address("fe80::1"), 1)

    def feed(data):
        discovery.expire(at := now())
        discovery.receive(LOW if len(data) % 2 else HIGH, data, sender, at)
        discovery.radio_car()
        list(discovery.hellos_due(at))

    return Target(seeds, feed, (ValueError,))


def takeovers(spaces):
    formation = Formation(1, 3)
    formation.connect([1], 1)
    formation.origins[1].add_delivered(7, 2, 9, b"\xff")
    radios = {1: Radio.FITTED, 3: Radio.CONNECTED}
    formation.cars[1].follow(radios, 2)
    [(_, question)] = formation.cars[3].follow(radios, 2)
    [(_, answer)] = formation.cars[1].receive(3, question, 2)

    def feed(data):
        asking = Takeover(3, formation.origins[3])
        asking.follow(radios, 2)
        asking.receive(1, data, 2)
        formation.cars[1].receive(3, data, 2)

    return Target([question, answer], feed, (ValueError,))


def health_notes(spaces):
    cars = test_health.Cars(1, 2)
    cars.say(1, test_health.TROUBLED)
    seeds, roster = [note for _, note in cars.exchanges[1].due(1)], Roster()

    def feed(data):
        cars.restart(2, router=cars.routers[2])
        cars.exchanges[2].receive(1, data, 1)
        for health in cars.exchanges[2].heard.values():
            roster.merge(dict(health.counts))
            assert all(map(warnings.cable, health.troubles))
            if outside := cars_outside(roster.cars, health.block):
                warnings.outside_block("a", outside, health.block)
        cars.exchanges[2].due(1)

    return Target(seeds, feed, (ValueError,))


def link_control(spaces):
    monitor, now = Medium().car.monitor, _ticks(0.01)
    m = link_wire
    seeds = [
        m.Probe(1),
        m.Report(1, 9, 9, 99, True),
        m.BurstPart(1),
        m.BurstEnd(1),
        m.Receipt(1, 1),
    ]
    seeds += [m.BurstResult(1, 12, 10**6), m.FullSize(600, False), m.TooNarrow()]
    seeds += [m.Capacity(10**6), m.Capacity(0)]

    def feed(data):
        if (message := m.decode(data)) is not None:
            list(
                map(
                    m.encode,
                    monitor.receive(message, round(1e9 * (at := now())), at) + monitor.tick(at),
                )
            )

    return Target(list(map(m.encode, seeds)), feed)


def receipts(spaces):
    seeds = Receipt(1, Status.TAKING, 9, (1, 2)), Receipt(1, Status.REFUSED, 0, (), "満杯")
    return Target([each.encode() for each in seeds], Receipt.decode, CUT_SHORT)


def feed_pieces(spaces):
    now, kinds = _ticks(0.01), ("number", "jpeg", "mpegts")
    feeds = [Reception(wire.Notice(name="x", format=kind, stale_after_s=1), 0) for kind in kinds]
    seeds = [p for n in range(9) for p in wire.pieces(n, wire.READING.pack(1, 0) * (1 + n % 3), 24)]
    return Target(seeds, lambda data: feeds[sum(data) % 3].take(data, now()), CUT_SHORT)


def feed_timings(spaces):
    lookout, now = Lookout(), _ticks(0.01)
    notice = wire.Notice(name="x", format="jpeg", stale_after_s=1, timed=True, warning=True)

    def feed(data):
        lookout.take_notice(1, 2, notice, now())
        lookout.take_timing(1, wire.read_timing(data), now())
        lookout.feeds[1, 2].take(*wire.pieces(int(100 * now()), b"x", 99), now())
        json.dumps(lookout.feeds[1, 2].describe(None, now()), allow_nan=False)

    seeds = [wire.Answer(1, 5, 0.1, True, (2, 3)).encode(), wire.Mark(1, 5, 2, 0).encode()]
    return Target(seeds, feed, CUT_SHORT)


def presences(spaces):
    presence = wire.Presence(formation="a", timed=True, echo=(1, 2.5)).model_dump_json()
    return Target([presence.encode()], wire.Presence.model_validate_json, (ValueError,))


def transport_streams(spaces):
    stream, video = mpeg.TransportStream(), mpeg.packed(bytes(170), 1)
    seeds = [b"\x47\x41\0\x10" + video, (b"\x47\x41\0\x30\1\x40" + video)[:188] * 2]
    return Target(seeds, lambda data: [run.stamped(2) for run in stream.add(data)])


def decoded_pictures(spaces):
    seed = b"\0\nSMJPEGHEND" + b"vidD\0\0\0\1\0\0\0\2ab" * 2
    return Target([seed], lambda data: smjpeg.Pictures().add(data), (ValueError,))


def rtp(spaces):
    heads = b"\x80\x21" + bytes(10), b"\xb1\x60" + bytes(16) + b"\0\1abcd"
    loads = b"\x18\0\5gB\0\1c\0\2ha\1", b"\x1c\x85\x88bc\1", b"\x65\x88bc\1", b"\x41abc\1"
    loads += b"\x60\1\0\6\x40\1ab\xff\xff\0\3\x42\1c\1", b"\x62\1\x93\x80bc\1"
    loads += b"\0\0\0\0\x41\xff\2\2\0\1ab\0\0\0\x40" + bytes(70) + b"\1", b"\0\0\0\0\1(\2\2ab\1"
    repeater, unpacker = Repeater(), Unpacker()
    repeater.describe(sdp.parse(SDP.decode(), 5004))

    def feed(data):
        try:
            sent = repeater.add(data)
        except CUT_SHORT as error:
            raise AssertionError("the wayside passes on what it cannot read") from error
        return list(map(unpacker.add, sent))

    return Target([head + load for head in heads for load in loads], feed, (ValueError,))


def frame_requests(spaces):
    return Target([wire.request(1, [2, 3])], wire.read_request, (ValueError,))


def camera_sdps(spaces):
    seeds = [SDP, SDP.replace(b"264", b"265").replace(b"parameter-sets", b"vps") * 2]
    return _file(spaces, "x.sdp", lambda path: sdp.read(path, 5004), seeds)


def camera_credentials(spaces):
    return _file(spaces, "password", rtsp.read_credentials, [b"admin:p@ss\r\n"])


def jpeg(spaces):
    picture = b"\xff\xd8\xff\xe1\0\6\xff\xd9ab\xff\xda\0\2data\xff\xd9"

    def feed(data):
        return framing.JpegSplitter(40).add(data), framing.is_picture(data)

    return Target([picture, picture * 2], feed)


def serial_frames(spaces):
    def feed(data):
        return [radios.unframed(piece) for piece in data.split(b"\0") if piece]

    return Target([radios.framed(b"ab\0\0c"), radios.framed(bytes(range(40)))], feed)


def _freight(procedure):
    """Frames under the fleet's key, heard by a train that is at work."""
    seeds, state, serial = [], {}, count()

    def begin():
        world = state["world"] = simulation.World(Air(), Rounds(procedure=procedure), 3, 0, 1)
        world.form_train("cab", ["r1", "r2", "r3", "r4"])
        return world

    world = begin()
    send = world._send
    world._send = lambda name, body, frame: (seeds.append(frame), send(name, body, frame))
    world.run_round("cab")
    seeds = [frame[:5] + frame[10:-MAC_BYTES] for frame in seeds]
    seeds.append(b"\x13abcd" + tag_of("r1").to_bytes(4) + b"\1\0\1\0\0\x41\0\0\0\1t")

    def feed(data):
        number = next(serial)
        world = state["world"] if number % 500 else begin()
        seal = Seal(simulation.KEY, int.from_bytes(data[1:5]), 10**6 + number)
        kind = Kind(1 + (sum(data[:1]) - 1) % 4)
        for name, body in list(world.bodies.items())[number % 5 :][:2]:
            body.node.seal.highest.clear()
            body.node.listening = True
            body.node.hear(seal.close(Frame(kind, data[5:])), world.now)
            body.node.seal.highest.clear()
            world._follow(name)
        world.run(world.now + 0.1)

    return Target(seeds, feed)


def freight_fast(spaces):
    return _freight("fast")


def freight_stepwise(spaces):
    return _freight("stepwise")


def _tracked(read, seeds):
    tracker, now = Tracker([line.load_line(EXAMPLES / "line.geojson")], Tracking()), _ticks(0.2)

    def feed(data):
        try:
            fix = read(data)
        except ValueError:
            return None
        return fix and (tracker.fix(fix, "udp", at := now()), tracker.at(at))

    return Target(seeds, feed, is_text=True)


def nmea(spaces):
    reader = fixes.NmeaReader()
    return _tracked(lambda body: reader.read(_sentence(body)), NMEA)


def gpsd(spaces):
    report = {"class": "TPV", "mode": 3, "lat": 35.68, "lon": 139.76, "speed": 20.5}
    report |= {"track": 12.0, "epx": 3.0, "epy": 4.0, "status": 1}
    seeds = [
        json.dumps(report | {"time": f"2026-04-01T09:30:1{n}.000Z"}).encode() for n in range(9)
    ]
    return _tracked(fixes.GpsdReader().read, seeds)


def written_values(spaces):
    v, r = values, railway
    examples = {
        v.amount: "64 kB",
        v.rate: "5 Mbit/s",
        v.bit_rate: "80 MB/month",
        v.size: "4 GB",
        v.dscp: "AF31",
        v.protocol: "17",
        v.port_range: "5000-5010",
        v.network: "10.64.1.0/24",
        v.group: "239.1.1.1",
        v.socket_address: "[2001:db8::1]:4780",
        v.reading: "-41.5",
        v.duration: "200ms",
        v.name: "あずさ-1",
        v.domain: "trains.example",
        v.host_name: "pc",
        zones.read_network: "192.168.CAR.0/24",
        zones.read_address: "192.168.CAR.254",
        r.post: "１０キロ300",
        r.length: "1.5km",
        r.speed: "400 km/h",
        r.train_number: "1234M",
    }
    parsers = list(examples)
    seeds = [bytes([n]) + text.encode() for n, text in enumerate(examples.values())]

    def feed(data):
        return parsers[sum(data[:1]) % len(parsers)](data[1:].decode(errors="replace"))

    return Target(seeds, feed, (ValueError,), is_text=True)


def _file(spaces, name, read, seeds):
    path = spaces.folder / name

    def feed(data):
        path.write_bytes(data)
        return read(path)

    return Target(seeds, feed, (UserError,), is_text=True)


def _bare(path):
    return b"\n".join(row.partition(b"#")[0] for row in path.read_bytes().splitlines())


def configs(spaces):
    seeds = list(map(_bare, sorted(EXAMPLES.glob("*.toml"))))
    seeds.append('media.x.connect = ["地上.example:9", "[::1]", "a-b.example."]'.encode())
    return _file(spaces, "x.toml", loader.load, seeds)


def plans(spaces):
    return _file(spaces, "plan.toml", battery.load, [_bare(EXAMPLES / "plans" / "twelite.toml")])


def scenarios(spaces):
    seed = """
formations.a.cars = [1]
events = [{ at = 4, do = "link lte --steps 0,15 --mtu 1420" }, { at = 5, do = "move a --at 1" }]
links.lte = { router = "a1", throttle = "1mbit", trace = { up = "steady:1mbit", down = "x.csv" } }
zones.x = { network = "172.16.0.0/20", guests = true, ground = "internet", cars = [1] }
traffic.x = { kind = "video", sender = "a1-pc", receiver = "office", rate = "2mbit" }
"""
    target = _file(spaces, "scenario.toml", lambda path: scenario.load(str(path)), [seed.encode()])
    return target._replace(allowed=(*target.allowed, LabError))


def lines(spaces):
    return _file(spaces, "x.geojson", line.load_line, [(EXAMPLES / "line.geojson").read_bytes()])


def line_formats(spaces):
    seeds = [each if type(each) is bytes else each.encode() for each in FILES.values()]
    return _file(spaces, "line", line.load_line, seeds)


def line_tracks(spaces):
    """Whole pieces in any mix, on a coarse grid: bytes of a file seldom make a new layout."""

    def feed(data):
        places = [(byte // 16 * 60, byte % 16 * (4 if byte % 16 < 8 else 40)) for byte in data[:40]]
        pieces = [segment(*places[at : at + 3]) for at in range(0, len(places) - 1, 3)]
        posts = [sign(place, キロ程=place[0] / 1000) for place in places[: len(data) % 4]]
        return line.load_line(write(spaces.folder, *pieces, *posts))

    return Target([b"\0\x40\x80\x80\xa0\xf0\1\x41\xf1\x40\x59\x7f"], feed, (UserError,))


def position_logs(spaces):
    table = "日時,lat,lon,speed km/h\n2026/4/1 9:30:15,35.68,139.76,80\n1775035816,35.7,139.8,\n"
    seeds = [table.encode(), table.encode("cp932"), b"".join(map(_sentence, NMEA))]
    seeds += LOGS.values()
    return _file(spaces, "x.log", lambda path: list(logs.read_log(path).fixes), seeds)


def _recording(spaces, name, seeds):
    return _file(spaces, name, lambda path: recordings.read(path).time_of(1e6), seeds)


def opportunity_recordings(spaces):
    return _recording(spaces, "x.up", [b"0\n7\n7\n140\n", b"1\r\n"])


def rate_recordings(spaces):
    seeds = [b"0.57,Mbits/sec\r\n640,Kbits/sec\r\n", b'rate;unit\n"1,5";MB/s\n0;bps\n']
    return _recording(spaces, "x.csv", seeds)


def consists(spaces):
    table = (EXAMPLES / "consist.csv").read_text()
    rows = json.dumps([{"order": n, "car": f"c{n}", "relay": f"r{n}"} for n in (1, 2)])
    seeds = [table.encode(), table.replace(",", ";").encode("cp932"), rows.encode()]
    return Target(seeds, lambda data: consist.parse(data, "list"), (UserError,), is_text=True)


def lease_names(spaces):
    seeds = [b"100.80.0.0,22,1,1682964480,a", b"100.80.12.0,22,0,5977934848,%E7%B7%A8"]
    return Target(seeds, lambda data: lease_named(data.decode()), (ValueError,), is_text=True)


def dns_queries(spaces):
    names = "pc.a.trains.test", "10.1.64.100.in-addr.arpa", "カメラ.trains.test"
    seeds = [message.make_query(n, "ANY", use_edns=e).to_wire() for n in names for e in (-1, 0)]

    def feed(data):
        with suppress(StopIteration):  # the zone waits for nothing
            dns_server.respond(data, IPv4Address(1), ZONE.answer, udp=True).send(None)

    return Target(seeds, feed)


def dns_responses(spaces):
    query = message.make_query("example.test", "MX", use_edns=0)
    found = message.make_response(query)
    found.answer.append(rrset.from_text("example.test.", 9, "IN", "MX", "1 mail.example.test."))
    found.authority.append(rrset.from_text("test.", 9, "IN", "SOA", "a.test. b.test. 1 2 3 4 5"))

    def feed(data):
        if dns_wire.is_response_to(query.to_wire(), data):
            relayed = dns_wire.Relayed.of(data, 100)
            return relayed.life_s, relayed.within(message.make_response(query), 512)
        return None

    return Target([found.to_wire()], feed, (ValueError,))


def igmp_messages(spaces):
    said, lan = test_querier, test_querier.Lan()
    seeds = [said.report(kind, said.ONE, said.OTHER) for kind in range(1, 7)]
    seeds += [said.old(kind) for kind in (0x11, 0x12, 0x16, 0x17, 0x31)]
    seeds += [said.query(), said.query(0x90, said.GROUP, said.ONE)]

    def feed(data):
        lan.run(0.1)
        if len(data) % 7 == 0:
            lan.querier.start(lan.now)
        lan.hear(said.summed(data), said.HOST if len(data) % 8 else "10.0.0.1")

    return Target(seeds, feed, (ValueError,))


def certificate_marks(spaces):
    """The signature would stop any damage to these in a certificate or a list."""
    return Target([stamps.Mark("あずさ1", 1 << 40).extension().value], stamps.mark_in)


def netlink_attributes(spaces):
    seeds = [netlink.attribute(1, b"lo\0") + netlink.attribute(2, netlink.attribute(3, bytes(8)))]
    return Target(seeds, lambda data: list(netlink.attributes(data)), (OSError,))


# Each with its inputs in a thousand
TARGETS = {
    hellos: 20,
    takeovers: 5,
    health_notes: 5,
    link_control: 30,
    receipts: 30,
    feed_pieces: 25,
    feed_timings: 6,
    presences: 1,
    transport_streams: 6,
    decoded_pictures: 2,
    rtp: 30,
    frame_requests: 1,
    camera_sdps: 3,
    camera_credentials: 1,
    jpeg: 25,
    serial_frames: 30,
    freight_fast: 15,
    freight_stepwise: 15,
    nmea: 20,
    gpsd: 19,
    igmp_messages: 10,
    dns_queries: 4,
    dns_responses: 4,
    written_values: 37,
    certificate_marks: 1,
    opportunity_recordings: 3,
    rate_recordings: 3,
    configs: 4,
    plans: 2,
    scenarios: 2,
    lines: 4,
    line_formats: 4,
    line_tracks: 1,
    position_logs: 8,
    consists: 12,
    lease_names: 1,
    netlink_attributes: 1,
}
