"""Nothing comes twice, when a formation has two radio cars or the centre two ground routers."""

import pytest

from tests.lab.helpers import drops
from tests.simulator.helpers import (
    EF,
    RESENT,
    UP,
    assert_whole,
    finish,
    log_of,
    reaches,
    sample,
    states,
    stream,
)

LIFETIME_S = 1
CLASSES = {
    "classes": {
        "control": {"dscp": EF, "mode": "duplicate", "lifetime": f"{LIFETIME_S}s"},
        "monitoring": {"dscp": RESENT, "resend": True, "lifetime": "30s"},
    }
}
TO_CAR_2 = "office", "a2-pc"


def two_radio_cars(start):
    """The simulation, and the car that leads. Each car's link bears its name."""
    sim = start(
        formations={"a": {"cars": [1, 2, 3]}},
        links={car: {"router": car} for car in ("a1", "a3")},
        config={"all": CLASSES},
    )
    return sim, sim.lead_of("a2")


@pytest.mark.parametrize("cut", ["up", "both"])
def test_what_is_resent_through_another_cars_radio_comes_once(start, cut):
    sim, lead = two_radio_cars(start)
    running = stream(sim, TO_CAR_2, 6, per_s=100, dscp=RESENT)
    sim.run(1)
    sim.link(lead, cut=cut)
    sim.run(5)
    assert_whole(sim, running)
    [row] = (row for row in sim.show("ground", "classes") if row["resend"])
    assert row["confirmed"] == row["sent"] == 600


def test_nothing_comes_twice_if_the_last_radio_car_cannot_say_what_it_delivered(start):
    sim, lead = two_radio_cars(start)
    running = stream(sim, TO_CAR_2, per_s=100, dscp=RESENT)
    sim.run(1)
    for link in ("a1", "a3"):
        sim.link(link, cut="up")
    sim.wait_for(lambda: not sim.lead_of("a2"), "the links to stall")
    sim.kill(lead)
    for link in ("a1", "a3"):
        sim.link(link, restore=True)
    sim.wait_for(lambda: reaches(sim, TO_CAR_2), "the other car", 10)
    assert sample(sim, TO_CAR_2, 2, per_s=100, dscp=RESENT).datagrams.twice == 0
    assert [twice for _, twice in finish(sim, running)] == [0]


def test_a_thawed_lead_leaves_the_new_one_alone_and_delivers_nothing_stale(start):
    sim, lead = two_radio_cars(start)
    assert lead == "a1"
    ways = [UP, UP[::-1], ("a2-pc", "office"), ("a2-pc", "a1-pc"), ("a1-pc", "a2-pc")]
    running = [stream(sim, way, dscp=EF) for way in ways]
    sim.freeze("a1")
    sim.run(4 * LIFETIME_S)
    assert states(sim, "a3") == {"a3": "up"}
    stood_by = log_of(sim, "a3").count("another car leads")
    sim.thaw("a1")
    sim.run(5)

    assert states(sim, "a3") == {"a3": "up", "a.1.a1": "up"}
    assert all(reaches(sim, way) for way in ways)
    assert log_of(sim, "a3").count("another car leads") == stood_by
    assert drops(sim, "a1")["expired"]
    assert [twice for _, twice in finish(sim, *running)] == [0] * len(ways)
    delays_s = [delay_s for each in running for delay_s in each.delays_s if delay_s < float("inf")]
    assert max(delays_s) <= LIFETIME_S


def test_a_formation_that_is_frozen_whole_carries_on(start):
    sim, _ = two_radio_cars(start)
    cars = "a1", "a2", "a3"
    for car in cars:
        sim.freeze(car)
    sim.run(0.5)
    for car in cars:
        sim.thaw(car)
    sim.run(2)
    assert all(reaches(sim, ("office", f"{car}-pc")) for car in cars)


@pytest.mark.parametrize(
    "serves", ["0.0.0.0/0", "198.51.100.0/24"], ids=["everything", "the office"]
)
def test_copies_by_two_wayside_routers_meet_at_one_ground_router(start, serves):
    """ground - w1 - w2 - ground2, and the train hears both wayside routers."""
    fibres = {"f1": ("w1", "ground"), "f2": ("w2", "ground2"), "f3": ("w1", "w2")}
    ground = {"ritp": {"serves": serves}}
    sim = start(
        formations={"a": {"cars": [1]}},
        waysides=["w1", "w2"],
        grounds=2,
        links={name: {"router": near, "to": [far]} for name, (near, far) in fibres.items()}
        | {"wlan": {"router": "a1", "to": ["w1", "w2"]}},
        config={"all": CLASSES, "ground": ground, "ground2": ground},
    )
    assert_whole(sim, sample(sim, UP, per_s=300, dscp=EF))

    running = [stream(sim, UP, 20, per_s=300, dscp=dscp) for dscp in (EF, RESENT)]
    for fibre in ("f3", "f1"):  # first the line is cut in two, and then one half loses its centre
        sim.link(fibre, cut="both")
        sim.run(5)
        assert sample(sim, UP).lost == 0
    assert [twice for _, twice in finish(sim, *running)] == [0, 0]


def test_the_next_ground_router_does_not_deliver_what_the_last_one_did(start):
    sim = start(
        formations={"a": {"cars": [1]}},
        grounds=2,
        links={"lte": {"router": "a1"}, "lte2": {"router": "a1", "to": ["ground2"]}},
        config={"all": CLASSES},
    )
    running = stream(sim, UP, 6, per_s=300, dscp=RESENT)
    sim.run(1)
    sim.link("lte", cut="down")
    sim.run(5)
    assert [twice for _, twice in finish(sim, running)] == [0]
    assert max(running.delays_s[-300:]) < 0.1
