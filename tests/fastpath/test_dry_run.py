"""A dry run says what then happens to a real packet, and leaves no mark."""

import pytest
from scapy.layers.inet import IP

from tests.fastpath.rig import bond, doubted, drain, steer
from tests.packets import number, udp
from trainrouterd.fastpath import core
from trainrouterd.fastpath.core import Drop, Policy
from trainrouterd.fastpath.tables import LimitRule, Treatment

PC, OFFICE, GENERAL = "10.64.1.10", "198.51.100.10", "100.64.1.10"
RATE, BOTH, BONDED, LOW_PRIORITY = range(4)
TREATMENTS = [
    Treatment(Policy.BEST_RATE),
    Treatment(Policy.ALL_MEDIA, 0),
    Treatment(Policy.BONDED),
    Treatment(Policy.ALL_MEDIA, 7),
]


@pytest.fixture
def routers(rig):
    routers = rig(car_offloads=False, ground_offloads=False, relayed=True)
    for router in routers:
        router.treat(*TREATMENTS)
    return routers


def packet(source=PC, destination=OFFICE, traffic_class=RATE, size=1, **fields):
    return bytes(udp(source, destination, bytes(size), tos=traffic_class << 2, **fields))


def media_of(router, verdict):
    links = [way.link for way in router.ways]
    return [links.index(each.way.link) for each in verdict.ways if not each.refusal]


def sent(router):
    return [session.packets_sent for session in router.sessions]


def compare(router, data):
    """Ask, then send it from the LAN. Returns the verdict."""
    verdict, before, drops = core.dry_run(router.pipeline, data), sent(router), router.drops()
    router.send(data)
    used = [medium for medium, count in enumerate(sent(router)) if count > before[medium]]
    counted = {name for name, count in router.drops().items() if count > drops.get(name, 0)}
    refusals = {verdict.dropped, *(each.refusal for each in verdict.ways)} - {Drop.PASS}
    assert used == media_of(router, verdict)
    assert counted == {each.name.lower() for each in refusals}
    assert bool(verdict.dropped) == (not used)
    return verdict


@pytest.mark.parametrize(("traffic_class", "media"), [(RATE, [0]), (BOTH, [0, 1]), (BONDED, [0])])
def test_it_names_the_links_and_gives_the_packet_that_arrives(routers, traffic_class, media):
    car, ground, _ = routers
    verdict = compare(car, packet(traffic_class=traffic_class))
    assert (verdict.traffic_class, media_of(car, verdict)) == (traffic_class, media)
    ground.hear(car.on_air())
    assert ground.packets() == [verdict.packet]
    assert IP(verdict.packet).src == GENERAL


def test_it_follows_a_packet_from_the_ground_into_the_car(routers):
    car, ground, _ = routers
    data = packet(OFFICE, GENERAL)
    verdict = core.dry_run(car.pipeline, data)
    compare(ground, data)
    car.hear(ground.on_air())
    assert (verdict.port, [verdict.packet]) == (car.pipeline.local, car.packets())


def test_it_follows_a_trains_packet_through_a_relay(routers):
    car, _, wayside = routers
    verdict = core.dry_run(wayside.pipeline, packet(GENERAL, OFFICE, BOTH))
    assert (verdict.is_relayed, media_of(wayside, verdict), sent(wayside)) == (True, [1], [0, 0])
    car.send(packet(traffic_class=BOTH))
    wayside.hear(car.on_air(1))
    assert sent(wayside) == [0, 1]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (packet(source="192.0.2.1"), Drop.SPOOFED_SOURCE),
        (packet(destination="10.64.1.11"), Drop.WRONG_WAY),
        (packet(destination="10.64.2.10"), Drop.NO_CAR),
        (packet(destination="10.65.1.10"), Drop.NO_FORMATION),
        (packet(destination="255.255.255.255"), Drop.NO_ROUTE),
        (packet(size=1500, flags="DF"), Drop.TOO_BIG),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_it_names_the_drop(routers, data, reason):
    assert compare(routers[0], data).dropped is reason


def test_it_knows_quotas(routers):
    car, data = routers[0], packet(traffic_class=LOW_PRIORITY)
    car.ways[0].link.worst_priority = 2
    assert media_of(car, compare(car, data)) == [1]
    car.ways[1].link.worst_priority = 2
    assert compare(car, data).dropped is Drop.OVER_QUOTA


@pytest.mark.parametrize("reason", [Drop.OVER_LIMIT, Drop.NO_CAPACITY])
def test_it_sees_a_limit_run_out_and_spends_none_of_it(routers, reason):
    car, fates = routers[0], []
    if reason is Drop.OVER_LIMIT:
        car.ports[0].limiter = core.Limiter([LimitRule((number(PC),) * 2, 1e-6, 3, False)])
    else:
        car.ports[0].sharer = core.Sharer(1e-6, 3, False)
    for _ in range(5):
        for _ in range(10):
            core.dry_run(car.pipeline, packet())
        fates.append(compare(car, packet()).dropped)
    assert fates == [Drop.PASS] * 3 + [reason] * 2


def test_it_uses_up_no_spare_copies_and_makes_no_flow_bulk(routers):
    car = routers[0]
    car.tunnel.choose(Policy.BEST_RATE, doubted(car.ways))
    for _ in range(1000):  # as QUIC's, that many would be bulk, which gets no copies
        core.dry_run(car.pipeline, packet(size=900, dport=443))
    verdict = compare(car, packet(size=900, dport=443))
    assert [each.is_spare for each in verdict.ways] == [False, True]


def test_a_bonded_packet_takes_one_of_the_ways_that_it_lists(rig):
    car, ground = rig()
    steer(car, ground)
    bond(car, car.ways)
    car.treat(*TREATMENTS)
    verdict = core.dry_run(car.pipeline, data := packet(traffic_class=BONDED))
    assert (verdict.policy, media_of(car, verdict), sent(car)) == (Policy.BONDED, [0, 1], [0, 0])
    car.send(data)
    assert sum(sent(car)) == 1


def test_it_sends_counts_captures_and_numbers_nothing(routers):
    for router in routers:
        router.pipeline.local.capture = router.ports[0].capture = capture = core.Capture()
        for source in (PC, OFFICE, GENERAL):
            for destination in (OFFICE, GENERAL, PC, "10.65.1.10"):
                for traffic_class in range(len(TREATMENTS)):
                    core.dry_run(router.pipeline, packet(source, destination, traffic_class))
        router.pipeline.pace()
        assert not any(map(drain, [router.kernel, *router.air]))
        assert (router.drops(), capture.take(), router.pipeline.memory.held_bytes) == ({}, b"", 0)
        assert not any(any(router.ritp.tally(n).values()) for n in range(len(TREATMENTS)))
    car, ground, _ = routers
    car.send(packet())
    ground.hear(car.on_air())
    [(_, delivered)] = ground.ritp.origins.delivered()
    assert delivered.highest % 2**32 == 1


@pytest.mark.parametrize(
    "data", [b"", packet(flags="MF"), packet(destination="239.1.1.1")], ids=len
)
def test_it_refuses_what_it_cannot_follow_and_forwarding_goes_on(routers, data):
    with pytest.raises(ValueError, match=r"no whole|no dry run"):
        core.dry_run(routers[0].pipeline, data)
    assert not compare(routers[0], packet()).dropped
