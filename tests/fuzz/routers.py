"""A whole router in this process, fed past its checks of who is speaking."""

import asyncio
import hashlib
import json
import logging
import zlib
from base64 import b64encode
from contextlib import ExitStack, suppress
from functools import cache
from ipaddress import IPv6Address

from cryptography.hazmat.primitives.serialization import Encoding
from dns import message

from netlab.traffic import visitor
from tests.fuzz.target import Target
from tests.management.test_schedule import MOVING
from tests.packets import CHECKOUT
from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.loader import load
from trainrouterd.daemon import router
from trainrouterd.daemon.named_files import read_files
from trainrouterd.daemon.process import Process
from trainrouterd.daemon.trial import Trial
from trainrouterd.errors import UserError
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.management import wire as management_wire
from trainrouterd.messages import wire
from trainrouterd.ritp.link import wire as link_wire
from trainrouterd.trust import authority, pem
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import Handshake
from trainrouterd.trust.requests import new_key, renewal

CHANGES = {
    "ground": "",
    "radio-car": 'ritp.routes = "192.0.2.0/24"\nlocal.device = "train1"',
}


class Running(logging.Handler):
    """Raises, at its next step, any exception that the router has logged."""

    def __init__(self, folder, example, holder):
        super().__init__(logging.ERROR)
        authority.issue(folder, holder, 1, folder)
        (path := folder / f"{holder.name}.toml").write_text(
            f'include = "{CHECKOUT}/config/{example}.toml"\nstate_dir = "{holder.name}.state"\n'
            + CHANGES[example]
        )
        config = load(path)[0]
        self.process = Process(config, path, read_files(config), {}, Trial(path))
        self._errors, self._parts = [], ExitStack()
        parts = router.Router(self.process, self._parts.enter_context(router.local_device(config)))
        self.loop = asyncio.new_event_loop()
        self.loop.run_until_complete(parts.start())
        self.ritp = self.process.context.api.topics["links"].__self__
        logging.getLogger().addHandler(self)

    def emit(self, record):
        if record.exc_info:
            self._errors.append(record.exc_info[1])

    def step(self, work):
        async def run():
            if asyncio.iscoroutine(result := work()):
                await result
            await asyncio.sleep(0)

        self.loop.run_until_complete(run())
        if self._errors:
            raise self._errors.pop()


@cache
def _routers(spaces):
    authority.create(spaces.folder, "ca", 1)
    (spaces.folder / "line.geojson").write_bytes(
        (CHECKOUT / "config" / "line.geojson").read_bytes()
    )
    car = Running(spaces.folder, "radio-car", Holder("a1", "car", "a"))
    return car, Running(spaces.folder, "ground", Holder("ground", "ground"))


def _dumped(*bodies):
    return [json.dumps(body).encode() for body in bodies]


def notes(spaces):
    car, ground = _routers(spaces)
    item = {"name": "timetable", "version": 1, "lifetime_s": 60}
    offer = {"id": 1, "size": 3, "sha256": hashlib.sha256(b"abc").hexdigest()}
    label = {"kind": "message", "sender": "a", "to": "ground", "name": "log", "accepted": 1}
    link = {"router": "ground", "medium": "lte", "cost": 1, "rate_bps": 1e6}
    at = {"line": "x", "direction": 1, "post_m": 100, "speed_mps": 20}
    bodies = {
        1: _dumped({"formation": "a", "groups": ["239.1.1.1"], "at": at}),
        2: _dumped({"name": "x", "format": "number", "post_m": 9, "stale_after_s": 1}),
        3: [bytes(7) + b"\1" + bytes(16)],
        4: [b"", *_dumped({"roads": [link], "least_cost": 0, "ahead": [[1, 2, 1e6]]})],
        5: _dumped(
            offer | {"label": label},
            offer | {"id": 2, "label": label | {"publishes": item}},
            offer | {"id": 3, "label": label | {"sender": "ground", "to": "a"}},
            offer | {"id": 4, "label": {"kind": "copy", "of": item, "publisher": "ground"}},
            offer | {"id": 5, "label": label | {"name": "trainrouterd:request"}},
            offer | {"id": 6, "label": label | {"to": "a"}},
        ),
        6: [wire.DATA.pack(number, 1, 0) + b"abc" for number in range(1, 6)],
        7: [wire.Receipt(1, status).encode() for status in (wire.Status.DONE, wire.Status.REFUSED)],
        8: _dumped(
            {"id": 4, "sender": "a", "name": "timetable", "min_version": 0},
            {"id": 5, "sender": "a", "name": "trainrouterd:0"},
        ),
        9: _dumped({"id": 4, "reason": "none"}),
        10: [management_wire.encode(MOVING)],
        11: [management_wire.encode(management_wire.Notice(router="a1", serial=1))],
    }

    def feed(data):
        for running, origin, flags in ((car, tag_of("ground"), 0), (ground, train_id("a"), 1)):
            note = (data or b"\0")[:1] + bytes([flags, 0, 0, 0, 0]) + data[1:1394]
            running.step(lambda r=running, o=origin, n=note: r.ritp.notes._receive(o, n))

    return Target(
        [bytes([k]) + body for k, each in bodies.items() for body in each], feed, is_text=True
    )


def fleet_reports(spaces):
    """Past their compression, and on to what is shown of them."""
    _, ground = _routers(spaces)
    more = {"coverage": (management_wire.Run("main", "lte", -3, "0556"),), "used": {"lte": (1, 2)}}
    more |= {"issued": ("cd", "1f", 5), "digests": {"cd": "ab"}}
    heard = "Net", "LTE", "1A", False, -95, -11, None, None
    more |= {"soundings": [("main", "lte", -2, heard)], "wish": ("main", [-1, 0])}
    more |= {"car": 1, "missing_cars": [2, 3], "cars_with_cable_down": [4]}
    seeds = [(MOVING.model_dump(mode="json") | more | {"serial": n}) for n in (1, 2)]
    api = ground.process.context.api

    def feed(text):
        packer = zlib.compressobj(wbits=-15)
        note = bytes([10, 1, 0, 0, 0, 0, 1]) + packer.compress(text) + packer.flush()
        ground.step(lambda: ground.ritp.notes._receive(train_id("a"), note))
        ground.step(lambda: api.queries["fleet"]({}))
        ground.step(lambda: api.queries["coverage"]({}))
        ground.step(api.topics["certificates"])

    return Target(_dumped(*seeds), feed, is_text=True)


def certificate_bundles(spaces):
    """Past their base 64, or hardly any damage would get through it."""
    car, ground = _routers(spaces)
    identity = car.process.files.identity
    authority.issue(spaces.folder, Holder("w9", "wayside"), 1, spaces.folder)
    [listed] = pem.bundle_in(authority.revoke(spaces.folder, "w9").read_bytes(), "list").lists
    things = renewal(identity, new_key()), identity.certificate, listed
    kinds = b"CERTIFICATE REQUEST", b"CERTIFICATE", b"X509 CRL"
    call = ground.process.context.api.calls["POST /v1/certificates"]

    def feed(data):
        kind = kinds[sum(data[:1]) % len(kinds)]
        text = b"-----BEGIN %s-----\n%s\n-----END %s-----" % (kind, b64encode(data[1:]), kind)
        ground.step(lambda: call.make({}, len(text), lambda _: asyncio.sleep(0, text)))

    seeds = [bytes([n]) + each.public_bytes(Encoding.DER) for n, each in enumerate(things)]
    return Target(seeds, feed, (UserError,))


def adverts(spaces):
    _, ground = _routers(spaces)
    serials = iter(range(1, 1 << 31))
    abouts = _dumped(
        {
            "kind": "router",
            "name": "w1",
            "is_ground": False,
            "neighbours": {"ground": 20},
            "serves": ["198.18.1.0/24"],
            "bonds": True,
        },
        {"kind": "view", "formation": "a", "firm": {"duplicate": [["w1", "wlan"]]}, "spare": {}},
        {
            "kind": "view",
            "formation": "a",
            "firm": {"rate": [["w1", "wlan"]]},
            "more_firm": {"bond": [["w1", "wlan"], ["ground", "lte"]]},
            "rescues": True,
        },
        {
            "kind": "card",
            "formation": "a",
            "hosts": {"pc": 266},
            "consist": ["a", "b"],
            "radio": "a1",
            "cars": [1, 2, 9],
        },
        {
            "kind": "view",
            "formation": "a.part.a3",
            "firm": {"duplicate": [["w1", "wlan"]]},
            "part_of": "a",
            "cars": [2, 3],
        },
        {"kind": "reach", "name": "w1", "grounds": ["ground"]},
        {"kind": "number", "formation": "a", "number": "1234M"},
        {"kind": "lease", "formation": "c", "block": "100.80.0.0/22"},
        {"kind": "lease", "formation": "d", "held_prefix": 20},
    )

    def feed(about):
        data = b'\7{"serial": %d, "incarnation": 1, "about": %s}' % (next(serials), about)
        if advert := link_wire.decode(data):
            ground.step(lambda: ground.ritp.control.introduce(advert))

    return Target(abouts, feed, is_text=True)


def requests(spaces):
    """Bodies for HTTP and the control socket."""
    car, ground = _routers(spaces)
    packet = {"source": "10.64.1.10", "destination": "100.64.1.10", "dscp": "EF", "size": 100}
    seeds = _dumped(
        {"position": {"post": "0k300m", "direction": "up", "speed_kmh": 80, "force": True}},
        {"position": {"latitude": 35.68, "longitude": 139.76, "odometer_m": 5}},
        {"trains": {"number": "1234M", "formation": "a"}},
        {"sensors": {"name": "x", "address": "198.18.1.24", "post": "10k300m", "priority": 1}},
        {"formation": {"forget": [2, 3], "formation": "a"}},
        {"sensors": {"name": "x", "remove": True}},
        {"explain": packet},
        {"media": {"rows": 5, "before": 9}},
    )

    def feed(data):
        try:
            [(topic, body)] = json.loads(data).items()
        except (ValueError, AttributeError):
            return
        for running in (car, ground):
            api = running.process.context.api
            handlers = api.actions | (api.queries if isinstance(body, dict) else {})
            with suppress(UserError):
                running.step(lambda h=handlers: topic in h and h[topic](body))

    return Target(seeds, feed, is_text=True)


def dns_queries(spaces):
    _, ground = _routers(spaces)
    sock = spaces.socket("box")
    questions = (
        ("pc.1234m.trains.example", "A"),
        ("10.1.64.100.in-addr.arpa", "PTR"),
        ("trains.example", "SOA"),
    )
    seeds = [
        message.make_query(*each, use_edns=edns, id=1).to_wire()
        for each in questions
        for edns in (-1, 0)
    ]

    def feed(data):
        sock.sendto(data, ("198.51.100.1", 53))
        ground.step(lambda: asyncio.sleep(0))

    return Target(seeds, feed)


def handshakes(spaces):
    _, ground = _routers(spaces)
    [listener] = ground.ritp.media.values()
    sender, attempt = Endpoint.at(IPv6Address("::1"), 9), b"abcd"
    caller = Handshake.call(visitor.party(Holder("b1", "car", "b"), spaces.folder, spaces.folder))
    seeds, answering = list(caller.flight), None
    while len(seeds) < 3:
        if answering:
            replies = answering.receive(seeds[-1])
        else:
            answering, replies = Handshake.answer(
                listener.node.party, seeds[-1], str(sender).encode() + attempt
            )
        seeds += [datagram for reply in replies for datagram in caller.receive(reply)]

    def feed(data):
        ground.step(lambda: listener.port.on_control(data, sender))

    return Target([link_wire.wrap(attempt, each) for each in seeds], feed)


# Each with its inputs in a thousand
TARGETS = {
    notes: 6,
    fleet_reports: 3,
    certificate_bundles: 10,
    requests: 4,
    dns_queries: 4,
    handshakes: 4,
    adverts: 2,
}
