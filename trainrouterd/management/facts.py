"""Draws up a router's report, and notes its media's coverage as the train goes along."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any

from trainrouterd.feature import Context
from trainrouterd.management.credentials import Credentials
from trainrouterd.management.passes import Passes
from trainrouterd.management.wire import At, Problem, Report, Used
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.choice.fleet_map import NO_LINK, grade_of
from trainrouterd.ritp.choice.outlook import Place
from trainrouterd.ritp.media.caller import CallingMedium
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.ritp.media.signal import is_of_coverage
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.ritp.service import RitpService

SAMPLE_S = 0.5
MOVING_MPS = 1.0


class Facts:
    def __init__(
        self,
        context: Context,
        ritp: RitpService,
        media: OwnMedia,
        credentials: Credentials,
        position: Callable[[], Position | None],
    ) -> None:
        self._config, self._topics = context.config, context.api.topics
        self._ritp, self._media = ritp, media
        self._credentials, self._position = credentials, position
        self._train = ritp.control if isinstance(ritp.control, Train) else None

    def report(self) -> Report:
        config, credentials = self._config, self._credentials
        about: Any = self._topics["about"]()
        formation: Any = self._topics.get("formation", dict)()
        cables = formation.get("cables_down", ())
        leads = bool(self._train and not self._train.standing_by)
        return Report.model_construct(
            router=config.name,
            formation=config.formation.name if config.formation else None,
            car=formation.get("car"),
            missing_cars=tuple(formation.get("missing_cars", ())),
            cars_with_cable_down=tuple(sorted({cable["car"] for cable in cables})),
            leads=leads,
            version=about["version"],
            certificate=credentials.held,
            lists=credentials.identity.list_numbers(),
            digests=credentials.identity.list_digests(),
            issued=credentials.issued,
            next_key=credentials.next_key_id,
            problems=self._problems(about, formation),
            links=self._links() if leads else {},
            used={name: Used(*quota.use()) for name, quota in self._media.quotas.items()},
            at=self._at() if leads else None,
        )

    def _problems(self, about: dict[str, Any], formation: dict[str, Any]) -> tuple[str, ...]:
        found = self._credentials.problems | {
            Problem.SETTINGS_UNDONE: about["undone"],
            Problem.RELOAD_REFUSED: about["config_problem"] and not about["undone"],
            Problem.SETTINGS_ON_TRIAL: about["confirm_within_s"] is not None,
            Problem.RESTART_NEEDED: about["needs_restart"],
            Problem.DISK_FAULT: about["store_problems"],
            Problem.FORMATION_FAULT: formation.get("faults"),
            Problem.CABLE_DOWN: formation.get("cables_down"),
            Problem.CARS_MISSING: formation.get("missing_cars"),
            Problem.CARS_OUTSIDE_BLOCK: formation.get("cars_outside_block"),
            Problem.PAST_QUOTA: any(quota.is_over for quota in self._media.quotas.values()),
        }
        return tuple(problem.value for problem, holds in found.items() if holds)

    def _links(self) -> dict[str, str]:
        assert self._train
        train = self._train
        up = {
            k.medium for k, each in train.adjacencies().items() if not each.monitor.liveness.is_down
        }
        return {
            medium: "up"
            if medium in up
            else "out of section"
            if train.accesses[medium].is_barred
            or train.sections.is_outside(None, medium, train.locate(medium))
            else "down"
            for medium in train.media
        }

    def _at(self) -> At | None:
        """A lead with no receiver goes by another car's."""
        assert self._train
        if own := self._position():
            place: Place | None = Place(own.line.name, own.post_m, own.direction, own.speed_mps)
        else:
            place = next(filter(None, map(self._train.locate, self._train.media)), None)
        if not place:
            return None
        line, post_m, direction, speed_mps = place
        return At(
            line, round(post_m), direction, None if speed_mps is None else round(3.6 * speed_mps)
        )


async def keep_noting(ritp: RitpService, passes: Passes) -> None:
    """It takes what the holding table does, and also where there is no link to make a row."""
    while isinstance(train := ritp.control, Train):
        await asyncio.sleep(SAMPLE_S)
        for name, medium in ritp.media.items():
            assert isinstance(medium, CallingMedium)
            place, access = None if train.standing_by else train.locate(name), medium.access
            is_idle = access.problem or medium.is_refused or not is_of_coverage(access.trouble)
            if not place or is_idle or access.is_foreign:
                passes.end(name)  # that says nothing of the coverage
                continue
            grade = _grade(train, name) if (place.speed_mps or 0) >= MOVING_MPS else None
            if grade == NO_LINK and train.sections.is_outside(None, name, place):
                passes.end(name)  # none is expected here
            elif grade is not None:
                passes.note(name, access.name, place.line, place.post_m, grade)
                if access.signal and any(access.signal):
                    passes.sound(name, access.name, place.line, place.post_m, access.signal)


def _grade(train: Train, medium: str) -> int | None:
    """None for a link that has yet to be measured."""
    links = [
        adjacency.candidate(monotonic())
        for key, adjacency in train.adjacencies().items()
        if key.medium == medium and adjacency.confirmed
    ]
    if not links:
        return NO_LINK
    rate_bps = max(link.rate_bps * (1 - link.loss) for link in links)
    return grade_of(rate_bps) if rate_bps else None
