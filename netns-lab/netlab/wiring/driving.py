"""Drives formations along the lab's line, and gives each car what a satellite receiver would.

`lab move` writes down a formation's journey. One process, the driver, reads the journeys, and sends
NMEA from each car's terminal to its router.
"""

import json
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from pydantic import BaseModel
from pynmeagps import GET, NMEAMessage

from netlab.namespaces import Namespaces
from netlab.scenario import Line, Scenario
from netlab.wiring.hosts import WIRING
from trainrouterd.position.fixes import KNOT_MPS
from trainrouterd.position.track import EARTH_RADIUS_M

LINE_FILE = "line.geojson"
NMEA_PORT = 10110
PERIOD_S = 0.2
ORIGIN = 35.7, 139.45  # the line runs due north from here


class Journey(BaseModel):
    start_m: float
    velocity_mps: float
    started: float
    """On the monotonic clock, which all namespaces share."""
    length_m: float

    def post_at(self, now: float) -> float:
        return min(self.length_m, max(0, self.start_m + self.velocity_mps * (now - self.started)))

    def velocity_at(self, now: float) -> float:
        """The train stops at the line's end."""
        end_m = self.length_m if self.velocity_mps > 0 else 0
        return 0 if self.post_at(now) == end_m else self.velocity_mps


def degrees_at(post_m: float) -> tuple[float, float]:
    return ORIGIN[0] + math.degrees(post_m / EARTH_RADIUS_M), ORIGIN[1]


def write_line(folder: Path, line: Line) -> None:
    ends = [degrees_at(post_m)[::-1] for post_m in (0, line.length)]
    geometry = {"type": "LineString", "name": "lab-line", "coordinates": ends}
    (folder / LINE_FILE).write_text(json.dumps(geometry))


def journey_of(spaces: Namespaces, formation: str) -> Journey | None:
    with suppress(OSError):
        return Journey.model_validate_json((spaces.folder / f"{formation}.journey").read_bytes())
    return None


def post_of(
    journey_of: Callable[[str], Journey | None], scenario: Scenario, router: str, now: float
) -> float:
    """Of a car. It is 0 for any other router, and until the formation is first moved."""
    for car in scenario.cars:
        if car.router == router and (journey := journey_of(car.formation)):
            behind_m = scenario.formations[car.formation].behind_m(car.number)
            return max(0, journey.post_at(now) - behind_m)
    return 0


def set_off(spaces: Namespaces, formation: str, journey: Journey) -> None:
    spaces.write(f"{formation}.journey", journey.model_dump_json())
    if not spaces.pid(WIRING, "driver"):
        spaces.start_own(WIRING, "driver", "drive")


def sentences(post_m: float, velocity_mps: float) -> bytes:
    latitude, longitude = degrees_at(post_m)
    now = datetime.now(UTC)
    common = {"hpnmeamode": True, "time": now.time(), "lat": latitude, "lon": longitude}
    knots, course = round(abs(velocity_mps) / KNOT_MPS, 3), 180.0 * (velocity_mps < 0)
    moving = {"status": "A", "spd": knots, "cog": course, "date": now.date(), "posMode": "A"}
    rmc = NMEAMessage("GP", "RMC", GET, **common, **moving)
    gga = NMEAMessage("GP", "GGA", GET, **common, quality=1, numSV=9, HDOP=1.0)
    return bytes(rmc.serialize() + gga.serialize())


def drive(spaces: Namespaces, scenario: Scenario) -> None:
    """Runs until the lab is taken down."""
    receivers = {car.router: spaces.socket(car.terminal) for car in scenario.cars}
    while spaces.folder.exists():
        for car in scenario.cars:
            if journey := journey_of(spaces, car.formation):
                now = time.monotonic()
                data = sentences(
                    post_of(partial(journey_of, spaces), scenario, car.router, now),
                    journey.velocity_at(now),
                )
                host = 2 if car.number in scenario.formations[car.formation].tap else 1
                with suppress(OSError):
                    receivers[car.router].sendto(data, (f"10.64.{car.number}.{host}", NMEA_PORT))
        time.sleep(PERIOD_S)
