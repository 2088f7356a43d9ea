"""What a satellite receiver says, read from NMEA sentences or from gpsd's JSON. No I/O."""

import json
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

from pynmeagps import NMEAReader

KNOT_MPS = 1852 / 3600
NO_DATE = date(1970, 1, 1)
SPEED_LIFE = timedelta(seconds=2)
USABLE_QUALITIES = range(1, 7)  # not "invalid", "entered by hand" or "simulated"
VOID_MODES = ("N", "M", "S")


class Fix(NamedTuple):
    time: datetime | None
    """The receiver's own. Its date is NO_DATE until the receiver has given one."""
    degrees: tuple[float, float] | None
    """Latitude and longitude, or None if the fix is void."""
    speed_mps: float | None = None


def degrees(latitude: object, longitude: object) -> tuple[float, float] | None:
    """None for anything but a real place. Receivers with no fix often say 0, 0."""
    if not isinstance(latitude, int | float) or not isinstance(longitude, int | float):
        return None
    real = abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude)
    return (latitude, longitude) if real else None


def _speed(value: object, unit_mps: float) -> float | None:
    return value * unit_mps if isinstance(value, int | float) and 0 <= value < 1e6 else None


class NmeaReader:
    """Gives one fix for each of the receiver's epochs, as soon as a sentence has its position."""

    def __init__(self) -> None:
        self._date = NO_DATE
        self._epoch: datetime | None = None
        self._speed: tuple[datetime, float | None] | None = None

    def read(self, line: bytes) -> Fix | None:
        """Raises ValueError for a line that is no sentence, or has a wrong checksum."""
        _, dollar, sentence = line.strip().partition(b"$")
        if not dollar:
            raise ValueError("not an NMEA sentence")
        kind = sentence[2:5]
        if kind not in (b"RMC", b"GGA", b"GLL", b"ZDA") or sentence.startswith(b"P"):
            return None
        try:
            fields = vars(NMEAReader.parse(dollar + sentence))
            if kind == b"ZDA" and fields["year"]:
                fields["date"] = date(fields["year"], fields["month"], fields["day"])
        except Exception as error:  # the library raises many kinds, with no common base
            raise ValueError(f"a broken NMEA sentence: {error}") from None
        if not isinstance(fields.get("time"), time):
            return None
        when = self._when(fields)
        if kind == b"RMC":
            self._speed = when, _speed(fields.get("spd"), KNOT_MPS) if _is_valid(fields) else None
        if kind == b"ZDA" or (self._epoch and self._epoch.time() == when.time()):
            return None
        self._epoch = when
        if not _is_valid(fields):
            return Fix(when, None)
        recent = self._speed and abs(when - self._speed[0]) <= SPEED_LIFE
        speed_mps = self._speed[1] if self._speed and recent else None
        return Fix(when, degrees(fields.get("lat"), fields.get("lon")), speed_mps)

    def _when(self, fields: dict[str, Any]) -> datetime:
        if isinstance(fields.get("date"), date):
            self._date = min(fields["date"], date(9000, 1, 1))
        elif self._epoch and self._epoch.hour - fields["time"].hour > 12:  # midnight has passed
            self._date = max(self._date, self._epoch.date() + timedelta(days=1))
        return datetime.combine(self._date, fields["time"], UTC)


def _is_valid(fields: dict[str, Any]) -> bool:
    if "quality" in fields:
        return fields["quality"] in USABLE_QUALITIES
    return fields.get("status") == "A" and fields.get("posMode") not in VOID_MODES


class GpsdReader:
    """gpsd may report an epoch several times, as it learns more. The first report counts."""

    REQUEST = b'?WATCH={"enable":true,"json":true};\n'

    def __init__(self) -> None:
        self._epoch: datetime | None = None

    def read(self, line: bytes) -> Fix | None:
        """Raises ValueError for a line that is not one of gpsd's reports."""
        try:
            report = json.loads(line)
            if report["class"] != "TPV":
                return None
            when = datetime.fromisoformat(report["time"]) if "time" in report else None
            has_fix = report["mode"] >= 2
        except (TypeError, KeyError, RecursionError):
            raise ValueError("not a report from gpsd") from None
        if when and when == self._epoch:
            return None
        self._epoch = when
        place = degrees(report.get("lat"), report.get("lon")) if has_fix else None
        return Fix(when, place, _speed(report.get("speed"), 1) if place else None)
