import asyncio
import random
from ipaddress import IPv4Address, IPv4Network

import pytest
from dns import flags, message, rcode

from trainrouterd.ground.dns_server import respond
from trainrouterd.ground.zone import Zone

PC = IPv4Address("100.64.1.10")
NAMES = {(b"pc", b"a"): PC, (b"pc", b"1m"): PC, (b"pc", b"1", b"1m"): PC}
ZONE = Zone(
    "trains.test",
    1,
    IPv4Address("198.51.100.1"),
    lambda: NAMES,
    lambda: [IPv4Network("100.64.0.0/22")],
)


def exchange(wire):
    return asyncio.run(respond(wire, PC, ZONE.answer, udp=True))


def ask(name, kind="A", **options):
    query = message.make_query(name, kind, **options)
    response = message.from_wire(exchange(query.to_wire()))
    assert query.is_response(response)
    return response


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("Pc.1M.tRains.TEST", "A", "100.64.1.10"),
        ("ns.trains.test", "A", "198.51.100.1"),
        ("trains.test", "NS", "ns.trains.test."),
        ("trains.test", "SOA", "ns.trains.test. hostmaster.trains.test. 1 3600 600 86400 1"),
        ("10.1.64.100.in-addr.arpa", "PTR", "pc.a.trains.test."),
        ("1.64.100.in-addr.arpa", "NS", "ns.trains.test."),
    ],
)
def test_answers(name, kind, expected):
    response = ask(name, kind)
    [records] = response.answer
    assert (str(records.name), records[0].to_text(), records.ttl) == (f"{name}.", expected, 1)
    assert response.flags & (flags.AA | flags.RA) == flags.AA


@pytest.mark.parametrize(
    ("name", "kind", "code", "apex"),
    [
        ("pc.1m.trains.test", "AAAA", rcode.NOERROR, "trains.test."),
        ("1.1m.trains.test", "A", rcode.NOERROR, "trains.test."),
        ("trains.test", "A", rcode.NOERROR, "trains.test."),
        ("pc.2m.trains.test", "A", rcode.NXDOMAIN, "trains.test."),
        ("11.1.64.100.in-addr.arpa", "PTR", rcode.NXDOMAIN, "1.64.100.in-addr.arpa."),
    ],
)
def test_no_data_is_told_from_no_name(name, kind, code, apex):
    response = ask(name, kind)
    assert (response.rcode(), response.answer, str(response.authority[0].name)) == (code, [], apex)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("other.test", "A"),
        ("1.4.64.100.in-addr.arpa", "PTR"),
        ("x.in-addr.arpa", "PTR"),
        ("trains.test", "AXFR"),
    ],
)
def test_it_is_no_resolver(name, kind):
    assert ask(name, kind).rcode() == rcode.REFUSED


def test_edns():
    assert (ask("trains.test").edns, ask("trains.test", use_edns=0).payload) == (-1, 1232)
    assert ask("trains.test", use_edns=1).rcode() == rcode.BADVERS


def test_broken_queries_raise_nothing_and_responses_get_no_answer():
    good, chance = (
        message.make_query("pc.a.trains.test", "A", use_edns=0).to_wire(),
        random.Random(1),
    )
    assert exchange(exchange(good)) is None
    assert message.from_wire(exchange(good[:20])).rcode() == rcode.FORMERR
    for _ in range(2000):
        wire = bytearray(good)
        for _ in range(chance.randint(1, 3)):
            wire[chance.randrange(len(wire))] = chance.randrange(256)
        answer = exchange(bytes(wire))
        assert answer is None or answer[:2] == wire[:2]
