"""Keeps a medium to the stretches of line that it is for."""

import asyncio
from collections.abc import Iterable, Sequence

from trainrouterd.config.models import Stretch
from trainrouterd.ritp.choice.outlook import Locate, Place, covers, span_ahead
from trainrouterd.ritp.media.own_medium import NO_POSITION, OwnMedium

LOOK_S = 0.2
BAR_AHEAD_S = 0.5  # so that nothing is sent beyond the end before we look again
WARN_AHEAD_S = 2.0  # for traffic to move to another link first


def _is_within(stretches: Sequence[Stretch], place: Place, seconds: float) -> bool:
    on_line = (each for each in stretches if each.line in (None, place.line))
    return covers(sorted(on_line, key=lambda each: each.start), *span_ahead(place, seconds, 0))


def judge(stretches: Sequence[Stretch], place: Place | None) -> tuple[str | None, str | None]:
    """Why it may not be used here, and why that is about to be so."""
    if not place:
        return NO_POSITION, None
    if not _is_within(stretches, place, BAR_AHEAD_S):
        return "the train is outside its stretches", None
    return None, None if _is_within(stretches, place, WARN_AHEAD_S) else "its stretch ends"


async def keep_to_stretches(media: Iterable[OwnMedium], locate: Locate) -> None:
    while True:
        limited = [each for each in media if each.settings.stretches]
        for medium in limited:
            medium.follow_place(*judge(medium.settings.stretches, locate(medium.name)))
        await asyncio.sleep(LOOK_S if limited else 5 * LOOK_S)
