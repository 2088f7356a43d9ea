"""Joins messages to RITP: where a name leads, and what the train's links are and will be.

The sender plans. A train knows its own outlook, and any other router asks the train for it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from time import monotonic

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Carriage, Treatment, Way
from trainrouterd.messages import recipients
from trainrouterd.messages.planner import RECEIPT_PRIORITY, WIRE
from trainrouterd.messages.wire import LeadsOutlook, Outlook, Stretch, TrainLink
from trainrouterd.ritp.link.candidate import Candidate, Key
from trainrouterd.ritp.notes import Kind, Note, Notes, Ways
from trainrouterd.ritp.routing.network import Network
from trainrouterd.ritp.routing.on_board import Train

TRAIN = "formation "  # before a name that is known to be a train's; no name has a space
# For the small notes that steer a transfer
STEERING = Carriage(
    Treatment(Policy.LEAST_COST, RECEIPT_PRIORITY, lifetime_s=2), spare_copies=False
)
# For the daemon's own business, which no class of traffic may keep waiting
CONTROL = STEERING._replace(treatment=STEERING.treatment._replace(priority=0))
UNMEASURED_BPS = 1e6
FOREVER_S = 1e9
RETRY_S, BUSY_REFRESH_S, IDLE_REFRESH_S = 0.3, 3.0, 60.0
LIST_S = 1.0
WIRED = Outlook(links=[WIRE])


class Routing(ABC):
    on_change: Callable[[str], None] = staticmethod(lambda to: None)
    """Told of each recipient whose outlook has come."""

    @abstractmethod
    def recipient(self, to: str, config: Config) -> str:
        """The router or formation that an application means, or `UserError`."""

    def is_unknown(self, to: str) -> bool:
        """A train cannot tell."""
        return False

    def is_train(self, to: str) -> bool:
        """Whether it is known to be one, by any of its names. A train cannot tell."""
        return False

    def referee(self) -> str | None:
        """The router that can tell for us."""
        return None

    @abstractmethod
    def id_of(self, to: str) -> int: ...

    @abstractmethod
    def situations(self, recipients: Iterable[str]) -> Iterator[object]:
        """For each, None while no link leads there; or a value that changes when the links do."""

    @abstractmethod
    def outlook(self, to: str, left_s: float) -> Outlook | None:
        """`left_s` is the time until the outlook is sure to matter."""

    @abstractmethod
    def ways(self, to: str, links: Sequence[TrainLink]) -> Ways | None:
        """None leaves the choice to RITP."""

    @abstractmethod
    def centre(self) -> str | None:
        """The nearest ground router."""

    @abstractmethod
    def upstream(self) -> str | None:
        """The next router toward it."""


class TrainRouting(Routing):
    def __init__(
        self, train: Train, notes: Notes, past_quota: Callable[[], dict[str, int]]
    ) -> None:
        self._train, self._notes, self._past_quota = train, notes, past_quota
        self._rates_bps: dict[tuple[str, bool], float] = {}
        notes.listen(Kind.OUTLOOK, self._answer)
        train.own_outlook = self._for_other_cars

    def recipient(self, to: str, config: Config) -> str:
        return recipients.on_board(to, config, [*self._train.peers, *filter(None, [self.centre()])])

    def referee(self) -> str | None:
        return self.centre()

    def id_of(self, to: str) -> int:
        return tag_of(to)

    def situations(self, recipients: Iterable[str]) -> Iterator[object]:
        if self._train.standing_by:
            keys = [Key(link.router, link.medium) for link in self._leads().outlook.links]
        else:
            keys = [link.key for link in self._train.links(inward=False)]
        return (keys or None for _ in recipients)

    def outlook(self, to: str, left_s: float) -> Outlook:
        return self._leads().outlook if self._train.standing_by else self._outlook(inward=False)

    def _for_other_cars(self) -> str:
        told = LeadsOutlook(outlook=self._outlook(inward=False), centre=self._train.home)
        return told.model_dump_json()

    def _leads(self) -> LeadsOutlook:
        try:
            return LeadsOutlook.model_validate_json(self._train.leads_outlook or "{}")
        except ValueError:
            return LeadsOutlook()

    def ways(self, to: str, links: Sequence[TrainLink]) -> Ways:
        adjacencies = self._train.adjacencies()
        keys = [Key(link.router, link.medium) for link in links]
        if self._train.standing_by:
            return keys
        return [Way(adjacencies[key].link) for key in keys if key in adjacencies]

    def centre(self) -> str | None:
        return self._leads().centre if self._train.standing_by else self._train.home

    def upstream(self) -> str | None:
        if self._train.standing_by:
            return next((link.router for link in self._leads().outlook.links), None)
        return next((link.key.router for link in self._train.links(inward=True)), None)

    def _answer(self, note: Note) -> None:
        if note.body:
            raise ValueError("a train asks for no outlook")
        body = self._outlook(inward=True).encode()
        self._notes.send(note.origin, Kind.OUTLOOK, [body], STEERING, exempt=True)

    def _rate_bps(self, medium: str, link: Candidate | None, inward: bool) -> float:
        """A medium that is out of reach is taken to be as it was."""
        if link and link.rate_bps:
            self._rates_bps[medium, inward] = link.rate_bps * (1 - link.loss)
        settings = self._train.media[medium]
        shape = (inward and settings.shape_back) or settings.shape
        most_bps = shape if isinstance(shape, float) else math.inf
        usual_bps = most_bps if most_bps < math.inf else UNMEASURED_BPS
        return round(min(most_bps, self._rates_bps.get((medium, inward), usual_bps)))

    def _outlook(self, *, inward: bool) -> Outlook:
        media, spent = self._train.media, self._past_quota()
        least_cost = min(
            (each.price for name, each in media.items() if name not in spent), default=0
        )
        links = [
            TrainLink(
                router=link.key.router,
                medium=link.key.medium,
                cost=link.cost,
                rate_bps=self._rate_bps(link.key.medium, link, inward),
                worst_priority=spent.get(link.key.medium),
            )
            for link in self._train.links(inward=inward)[:8]
        ]
        coming = [
            (key, start_s, end_s)
            for key, start_s, end_s in self._train.sections.ahead(self._train.locate)
            if media[key.medium].price == least_cost and key.medium not in spent
        ]
        ahead = [Stretch(a, b, self._rate_bps(key.medium, None, inward)) for key, a, b in coming]
        ending = {key for key, start_s, _ in coming if not start_s}
        train, mapped = self._train, set[str]()
        for name, access in train.accesses.items():
            is_cheap = media[name].price == least_cost and name not in spent
            if is_cheap and not train.sections.has(name) and not access.problem:
                for reach in islice(
                    train.fleet_map.reach_ahead(access.name, train.locate(name)), 12
                ):
                    ahead.append(Stretch(reach.start_s, reach.end_s, round(reach.rate_bps)))
                    mapped |= {name} if reach.ends_in_dead_spot and not reach.start_s else set()
        for best in [link for link in links if link.medium not in spent][:1]:
            ends = (best.router, best.medium) in ending or best.medium in mapped
            if best.cost == least_cost and not ends:
                ahead = [Stretch(0, FOREVER_S, best.rate_bps)]
        names = {
            train.accesses[link.medium].name for link in links if link.medium in train.accesses
        }
        gaps = train.fleet_map.gaps_ahead(names, train.locate(links[0].medium)) if links else []
        gaps = sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:6])
        return Outlook(links=links, least_cost=least_cost, ahead=sorted(ahead)[:12], gaps=gaps)


@dataclass
class Report:
    view: object = None
    outlook: Outlook | None = None
    asked_at: float = -math.inf
    heard_at: float = -math.inf
    wanted_at: float = math.inf
    names: set[str] = field(default_factory=set)
    """By which it has been asked for since it last came."""


class NetworkRouting(Routing):
    def __init__(self, network: Network, notes: Notes) -> None:
        self._network, self._notes = network, notes
        self._reports: dict[int, Report] = {}
        self._in_use: set[str | None] = set()  # train numbers
        self._listed_at = -math.inf
        notes.listen(Kind.OUTLOOK, self._hear)

    def _formation(self, to: str) -> str | None:
        return to.removeprefix(TRAIN) if to.startswith(TRAIN) else self._network.formation_of(to)

    def _numbers(self) -> dict[str, str | None]:
        return {each: self._network.number_of(each) for each in self._network.trains.blocks}

    def recipient(self, to: str, config: Config) -> str:
        if not self.is_unknown(to):
            return to
        return recipients.on_the_ground(to, config, self._network.router_names, self._numbers())

    def is_unknown(self, to: str) -> bool:
        return to not in self._network.router_names and not self._formation(to)

    def is_train(self, to: str) -> bool:
        if (now := monotonic()) > self._listed_at + LIST_S:  # trains may ask very often
            self._listed_at, self._in_use = now, set(self._numbers().values())
        return bool(self._formation(to)) or (to in self._in_use and self.is_unknown(to))

    def id_of(self, to: str) -> int:
        return train_id(formation) if (formation := self._formation(to)) else tag_of(to)

    def situations(self, recipients: Iterable[str]) -> Iterator[object]:
        network = self._network
        for to in recipients:
            if not (formation := self._formation(to)):
                yield network.reaches(to) or None
            elif formation in network.trains.reachable:
                yield formation, (view := network.view(formation)) and view.firm
            else:
                yield None

    def outlook(self, to: str, left_s: float) -> Outlook | None:
        if not (formation := self._formation(to)):
            return WIRED if self._network.reaches(to) else Outlook(links=[])
        if formation not in self._network.trains.reachable:
            return None
        report, now = self._reports.setdefault(train_id(formation), Report()), monotonic()
        report.names.add(to)
        view = self._network.view(formation)
        refresh_s = min(IDLE_REFRESH_S, max(BUSY_REFRESH_S, left_s / 20))
        if view and view.firm != report.view:
            report.view, report.wanted_at, report.asked_at = view.firm, now, -math.inf
        elif now > report.heard_at + refresh_s:
            report.wanted_at = min(report.wanted_at, now)
        if now >= report.asked_at + max(RETRY_S, (now - report.wanted_at) / 4) and (
            report.wanted_at <= now
        ):
            report.asked_at = now
            self._notes.send(train_id(formation), Kind.OUTLOOK, [b""], STEERING, exempt=True)
        return report.outlook and _aged(report.outlook, now - report.heard_at)

    def _hear(self, note: Note) -> None:
        if report := self._reports.get(note.origin):
            report.outlook = Outlook.model_validate_json(note.body)
            report.heard_at, report.wanted_at = monotonic(), math.inf
            while report.names:
                self.on_change(report.names.pop())

    def ways(self, to: str, links: Sequence[TrainLink]) -> list[Way] | None:
        if not links or not (formation := self._formation(to)):
            return None
        return self._network.ways_to_train(
            formation, [(link.router, link.medium) for link in links]
        )

    def centre(self) -> str | None:
        return self._network.centre()[0]

    def upstream(self) -> str | None:
        return self._network.centre()[1]


def _aged(outlook: Outlook, age_s: float) -> Outlook:
    ahead = [Stretch(max(0, a - age_s), max(0, b - age_s), bps) for a, b, bps in outlook.ahead]
    gaps = [(max(0, a - age_s), b - age_s) for a, b in outlook.gaps if b > age_s]
    return outlook.model_copy(update={"ahead": ahead, "gaps": gaps})
