"""What the train's own systems post to the API: a beacon, an odometer reading, or a position."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, ValidationError, model_validator

from trainrouterd.config import railway
from trainrouterd.config.fields import Post, Table, Way
from trainrouterd.config.values import plain
from trainrouterd.config.wording import one_line, suggestion
from trainrouterd.errors import UserError
from trainrouterd.position.fixes import Fix, degrees
from trainrouterd.position.line import Line
from trainrouterd.position.tracker import Sighting, Tracker, Verdict

Text = Annotated[str, PlainValidator(plain)]


class Report(Table):
    line: Text | None = None
    post: Post | None = None
    beacon: Text | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    odometer_m: Annotated[float, Field(ge=0, le=1e12)] | None = None
    direction: Way | None = None
    speed_kmh: Annotated[float, Field(ge=0, le=1000)] | None = None
    force: bool = False

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        places = [value for value in (self.post, self.beacon, self.latitude) if value is not None]
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give latitude and longitude together")
        if len(places) > 1 or not (places or self.odometer_m is not None or self.direction):
            raise ValueError("give one of post, beacon, and latitude; or odometer_m or direction")
        if self.force and self.post is None:
            raise ValueError("force goes with post")
        return self


def take(tracker: Tracker, body: object, now: float) -> Verdict | None:
    """Apply a report. Returns the verdict on its position, if it has one."""
    try:
        report = Report.model_validate(body)
    except ValidationError as error:
        raise UserError(one_line(error, Report)) from None
    sighting = _sighting(tracker, report, now)
    speed_mps = None if report.speed_kmh is None else report.speed_kmh / 3.6

    if report.odometer_m is not None:
        tracker.odometer(report.odometer_m, now)
        if speed_mps is None and (position := tracker.at(now)):
            speed_mps = position.speed_mps
    verdict = None
    if report.latitude is not None:
        verdict = tracker.fix(
            Fix(None, degrees(report.latitude, report.longitude), speed_mps), "api", now
        )
    elif sighting and (report.beacon or report.force):
        source = "beacon" if report.beacon else "api"
        tracker.place(sighting, source, speed_mps, afresh=report.force)
        verdict = Verdict.TAKEN
    elif sighting:
        verdict = tracker.report(sighting, "api", speed_mps)
    if report.direction and verdict in (None, Verdict.TAKEN):
        tracker.steer(report.direction, now)
    return verdict


def _sighting(tracker: Tracker, report: Report, now: float) -> Sighting | None:
    lines = [line for line in tracker.lines if report.line in (None, line.name)]
    if not lines:
        names = [line.name for line in tracker.lines]
        raise UserError(
            f"line: there is no {report.line!r}; {suggestion(report.line or '', names)}"
        )
    if report.beacon is not None:
        what = f"beacon {report.beacon!r}"
        places = [(ln, ln.beacons[report.beacon]) for ln in lines if report.beacon in ln.beacons]
    elif report.post is not None:
        what = f"post {railway.spell_post(report.post)}"
        places = [(ln, at_m) for ln in lines for at_m in ln.posts.distances_of(report.post)]
    else:
        return None
    line, distance_m = _likeliest(tracker, places, what, now)
    return Sighting(line, line.track.onto(distance_m), now)


def _likeliest(
    tracker: Tracker, places: list[tuple[Line, float]], what: str, now: float
) -> tuple[Line, float]:
    if not places:
        raise UserError(f"{what} is on none of the lines; check it against the line's file")
    if len(places) == 1:
        return places[0]
    here = tracker.at(now)
    if here and (ours := [place for place in places if place[0] is here.line]):
        return min(ours, key=lambda place: abs(here.line.track.travel(here.distance_m, place[1])))
    raise UserError(f"{what} occurs {len(places)} times; name the line, or give a beacon or a fix")
