"""What one radio car takes from another."""

import zlib
from unittest.mock import patch

from tests.fuzz.routers import _routers
from tests.fuzz.target import Target
from tests.lending.test_offers import status
from tests.packets import number
from trainrouterd.fastpath import core
from trainrouterd.fastpath.tables import Carriage, Treatment
from trainrouterd.lending import relay, service, wire
from trainrouterd.lending.cars import Car, Placed

OTHER = number("10.64.3.1")
TRAIN = {Car("a", car, 0): Placed(car, False, True) for car in (1, 3)}


def _from_car_3(spaces):
    car, _ = _routers(spaces)
    lending = car.ritp._node.pipeline.lending

    def hand(notes, data):
        with patch.object(service, "lay_out", lambda _: TRAIN):
            car.step(lambda: notes.handler(OTHER, data))
            car.step(lending.statuses.handler.__self__._review)

    return lending, hand


def statuses(spaces):
    lending, hand = _from_car_3(spaces)
    fix = wire.Fix(line="x", post_m=9, direction=1, speed_mps=20, antenna_m=0, high_end=-1)
    more = {
        "fix": fix,
        "conditions": {"wlan": wire.Condition(worst_priority=2, problem="none")},
        "wanted_channels": {5: "lte"},
        "open_channels": (5,),
        "outlook": '{"centre": "ground"}',
    }
    seeds = [
        each.model_dump_json().encode() for each in (status(), status().model_copy(update=more))
    ]
    return Target(seeds, lambda text: hand(lending.statuses, zlib.compress(text)), is_text=True)


def relayed_notes(spaces):
    lending, hand = _from_car_3(spaces)
    note_relay, carriage = (
        lending.notes.handler.__self__,
        Carriage(Treatment(core.Policy.ALL_MEDIA)),
    )
    seeds = [
        relay.pack(9, carriage, links) + bytes([kind, 1]) + bytes(30)
        for links in (None, [(1, 2)])
        for kind in relay.ANSWERS
    ]

    def feed(data):
        note_relay.follow_formation(TRAIN, Car("a", 3, 0))
        hand(lending.notes, data or b"\0")

    return Target([*seeds, bytes([relay.DOWNWARD, 0, 0, 0, 9, 7]) + bytes(30)], feed)


# Each with its inputs in a thousand
TARGETS = {statuses: 2, relayed_notes: 2}
