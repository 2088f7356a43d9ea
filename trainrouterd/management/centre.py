"""A ground router's side: it keeps each router's last report, and answers with what is to be done.

It holds no queue of orders. Each answer follows from the report and the book of renewals, so
whatever is lost on the way is said again.
"""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from cryptography import x509
from pydantic import TypeAdapter

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.models import Config
from trainrouterd.errors import UserError
from trainrouterd.management import errands, wire
from trainrouterd.management.coverage import Coverage
from trainrouterd.management.credentials import Credentials
from trainrouterd.management.renewals import MAX_ROUTERS, Renewals, checked_request
from trainrouterd.management.standing import REVOKED, Issuers, bar_to, held_of, issued_of
from trainrouterd.management.wire import Issued, Notice, Report, Wish
from trainrouterd.messages.own import OwnMessages
from trainrouterd.messages.routing import CONTROL
from trainrouterd.messages.wire import check_sender
from trainrouterd.ritp.notes import Kind, Note, Notes
from trainrouterd.ritp.routing.network import Network
from trainrouterd.system.records import Records
from trainrouterd.trust import pem
from trainrouterd.trust.certificates import Holder

log = logging.getLogger(__name__)

TICK_S = 1.0
FIRST_ASK_S, MAX_ASK_S = 2.0, 3600.0
MAX_ASKED = 50  # in a tick, so that routing goes on while a fleet is told
ROUTERS_A_TURN = 200
MAX_OF_A_FORMATION = 64
SAVE_S = 3600.0
LISTS_WANTED_S = 10.0


class Heard(NamedTuple):
    report: Report
    at: float
    """By the wall clock, for people."""


@dataclass
class Asking:
    at: float = 0.0
    wait_s: float = FIRST_ASK_S


class Centre:
    def __init__(
        self,
        config: Config,
        network: Network,
        notes: Notes,
        messages: OwnMessages,
        credentials: Credentials,
    ) -> None:
        self.name, self.network, self.credentials = config.name, network, credentials
        self._notes, self._messages = notes, messages
        self._store = Records(config.state_dir / "reports.sqlite", TypeAdapter(Heard))
        self.renewals, self.coverage = Renewals(config.state_dir), Coverage(config.state_dir)
        self.heard: dict[str, Heard] = {}
        self.turned_away: set[Holder] = set()
        """Revoked routers that have called. They may never have reported."""
        self._saved_at: dict[str, float] = {}
        self._cars: Counter[str | None] = Counter()
        self._asking: dict[str, Asking] = {}
        self._unanswered: dict[str, Report] = {}
        self._has_reports = asyncio.Event()
        self._numbers, self._digests = self._lists_in_force()
        self._lists_wanted_at = 0.0
        notes.listen(Kind.FLEET_REPORT, self._hear)
        messages.listen(errands.REQUEST, self._read_request)
        messages.listen(errands.LISTS, self._read_lists)

    def close(self) -> None:
        for each in (self._store, self.renewals, self.coverage):
            each.close()

    def reaches(self, report: Report) -> bool:
        if report.formation:
            return report.formation in self.network.trains.reachable
        return self.network.reaches(report.router)

    def _lists_in_force(self) -> tuple[dict[str, int], dict[str, str]]:
        return self.credentials.identity.list_numbers(), self.credentials.identity.list_digests()

    def _differs(self, report: Report) -> bool:
        """Two lists may have one number, after a CA's restore. Each end then needs the other's."""
        return any(
            report.lists.get(ca) == self._numbers.get(ca)
            and digest != self._digests.get(ca, digest)
            for ca, digest in report.digests.items()
        )

    def is_behind(self, report: Report) -> bool:
        is_lower = any(number < self._numbers.get(ca, 0) for ca, number in report.lists.items())
        return is_lower or self._differs(report)

    def issuers(self) -> Issuers:
        return Issuers(self.credentials.identity, (each.report for each in self.heard.values()))

    def has_lists(self, report: Report, issuers: Issuers) -> bool:
        return not self.is_behind(report) and issuers.can_check_lists(report)

    def state(self, report: Report, issuers: Issuers) -> str:
        """The request of a box that replaces one which is shut out is shown in its place."""
        state, bar = self.renewals.state(report), bar_to(report, self.credentials.identity)
        known = self.renewals.of(report.key)
        if bar and not (known.key and not known.replaces):
            return bar
        return (state == "good" and issuers.doubt(report)) or state

    def hindrance(self, report: Report) -> str | None:
        """Why we cannot ask a router for a request."""
        is_ground = not report.formation and report.router in self.network.grounds
        if is_ground and report.router != self.name:
            return "it is a ground router, which renews its own"
        bar = bar_to(report, self.credentials.identity)
        return bar and f"its state is '{bar}', so it cannot be renewed over the air"

    def unreported(self) -> dict[str, str]:
        """The state of each router that we know of, but have no report from."""
        states = {wire.key_of(each.formation, each.name): REVOKED for each in self.turned_away}
        for router, renewal in self.renewals.by_router.items():
            if renewal.key:
                states[router] = "signed" if renewal.certificate else "requested"
        return {router: state for router, state in states.items() if router not in self.heard}

    def report_of(self, router: str) -> Report | None:
        return heard.report if (heard := self.heard.get(router)) else None

    def hurry(self) -> None:
        """There is something new to tell."""
        self._numbers, self._digests = self._lists_in_force()
        self._asking.clear()

    # Reports

    def _hear(self, note: Note) -> None:
        report = wire.decode(Report, note.body)
        check_sender(report.formation or report.router, note)
        if bool(report.formation) != note.from_train:
            raise ValueError("only a train has a formation")
        self.keep(report)
        self._unanswered[report.key] = report
        self._has_reports.set()

    def keep(self, report: Report) -> None:
        before, now = self.heard.get(report.key), monotonic()
        if not before:
            is_crowded = report.formation and self._cars[report.formation] >= MAX_OF_A_FORMATION
            if is_crowded or len(self.heard) >= MAX_ROUTERS:
                raise ValueError("there are too many routers")
            self._cars[report.formation] += 1
        if not before or before.report.serial != report.serial:
            for run in report.coverage:
                self.coverage.add(run)
            for sounding in report.soundings:
                self.coverage.add_sounding(sounding)
        issued = report.issued or self._remembered(report)
        report = report.model_copy(
            update={"coverage": (), "soundings": (), "wish": None, "issued": issued}
        )
        self.heard[report.key] = Heard(report, time.time())
        is_news = not before or _lasting(before.report) != _lasting(report)
        if is_news or now > self._saved_at.get(report.key, -SAVE_S) + SAVE_S:
            self._store.put(report.key, self.heard[report.key])
            self._saved_at[report.key] = now
        identity = self.credentials.identity
        if not bar_to(report, identity):
            self.renewals.follow(report)
            if (signed := self._signed_for(report)) and not identity.still_trusts(signed):
                self.renewals.start_afresh(report.key)

    def _remembered(self, report: Report) -> Issued | None:
        """For a router of release 0.2.0, if its certificate came through us."""
        signed, before = self._signed_for(report), self.report_of(report.key)
        if signed and held_of(signed) == report.certificate:
            return issued_of(signed, self.credentials.identity)
        return before.issued if before and before.certificate == report.certificate else None

    def _signed_for(self, report: Report) -> x509.Certificate | None:
        text = self.renewals.of(report.key).certificate
        return x509.load_pem_x509_certificate(text.encode()) if text else None

    async def keep_answering(self) -> None:
        while await self._has_reports.wait():
            self._has_reports.clear()
            while self._unanswered:
                report = self._unanswered.pop(next(iter(self._unanswered)))
                notice = {"serial": report.serial} | self._wants(report)
                try:
                    notice |= await self._items_for(report)
                except UserError as error:
                    log.warning("cannot give %s its certificates: %s", report.router, error)
                self._tell(report, notice)
                await asyncio.sleep(0)

    def _wants(self, report: Report) -> dict[str, object]:
        is_ahead = self._differs(report) or any(
            number > self._numbers.get(ca, number) for ca, number in report.lists.items()
        )
        if wants_lists := is_ahead and monotonic() > self._lists_wanted_at + LISTS_WANTED_S:
            self._lists_wanted_at = monotonic()
        return {"wants_request": self._wants_request(report), "wants_lists": wants_lists}

    def _wants_request(self, report: Report) -> bool:
        is_due = self.renewals.state(report) == "due"
        return is_due and not self.hindrance(self.report_of(report.key) or report)

    async def _items_for(self, report: Report) -> dict[str, object]:
        items: dict[str, object] = {}
        if self.is_behind(report):
            lists = self.credentials.identity.lists.values()
            items["lists"] = await self._messages.publish(pem.text_of(*lists))
        if certificate := self._certificate_for(report):
            items["certificate"] = await self._messages.publish(certificate)
        return items

    def _certificate_for(self, report: Report) -> bytes | None:
        text = self.renewals.of(report.key).certificate
        is_barred = text and bar_to(self.report_of(report.key) or report, self.credentials.identity)
        return text.encode() if text and not is_barred else None

    def _tell(self, report: Report, fields: dict[str, object]) -> None:
        to = train_id(report.formation) if report.formation else tag_of(report.router)
        notice = Notice.model_validate(fields | {"router": report.router})
        body = self._with_tiles(notice, report.wish) if report.wish else wire.encode(notice)
        self._notes.send(to, Kind.FLEET_NOTICE, [body], CONTROL, exempt=True)

    def _with_tiles(self, notice: Notice, wish: Wish) -> bytes:
        body = wire.encode(notice)
        for number in wish.numbers:
            tiles = (*(notice.tiles or ()), self.coverage.tile(wish.line, number))
            notice = notice.model_copy(update={"tiles": tiles})
            longer = wire.encode(notice)
            if (
                len(longer) > self._notes.room
                or len(notice.model_dump_json().encode()) > wire.MAX_JSON_BYTES
            ):
                break
            body = longer
        return body

    # Asking for reports

    async def keep_asking(self) -> None:
        while True:
            self._recall()
            if self._lists_in_force() != (self._numbers, self._digests):
                self.hurry()
            await self._ask()
            await asyncio.sleep(TICK_S)

    def _recall(self) -> None:
        for key, earlier in self._store.newly_recalled().items():
            self._cars[earlier.report.formation] += key not in self.heard
            self.heard.setdefault(key, earlier)
            self._saved_at.setdefault(key, monotonic() - abs(time.time() - earlier.at))
        self.renewals.recall()
        self.coverage.tick(monotonic())

    async def _ask(self) -> None:
        """Wayside routers first, since they keep a revoked train out."""
        now, asked = monotonic(), 0
        reports = sorted(
            (each.report for each in self.heard.values()), key=lambda r: bool(r.formation)
        )
        for count, report in enumerate(reports, start=1):
            has_news = self.is_behind(report) or self._wants_request(report)
            if not self.reaches(report) or not (has_news or self._certificate_for(report)):
                self._asking.pop(report.key, None)
            elif asked < MAX_ASKED and report.key != wire.key_of(None, self.name):
                asking = self._asking.setdefault(report.key, Asking())
                if now >= asking.at:
                    asking.at, asking.wait_s = (
                        now + asking.wait_s,
                        min(2 * asking.wait_s, MAX_ASK_S),
                    )
                    self._tell(report, {})
                    asked += 1
            if count % ROUTERS_A_TURN == 0:
                await asyncio.sleep(0)

    # Messages from routers

    async def _read_request(self, sender: str, data: bytes) -> None:
        for request in pem.bundle_in(data, "the message").requests[:1]:
            holder, renewal = checked_request(request, self.credentials.identity)
            if not renewal.replaces or sender != (holder.formation or holder.name):
                raise UserError("over the air, a router can only renew its own certificate")
            if self.renewals.add(holder, renewal):
                log.info("%s asks for a new certificate", holder)

    async def _read_lists(self, sender: str, data: bytes) -> None:
        await self.credentials.take_lists(pem.bundle_in(data, "the message").lists)

    async def look_after_own(self, report: Report) -> None:
        """What other routers are told by notice."""
        self.keep(report)
        if self.renewals.state(report) == "due":
            request = await self.credentials.request()
            self.renewals.add(*checked_request(request, self.credentials.identity))
        elif signed := self._certificate_for(report):
            await self.credentials.install(pem.bundle_in(signed, "our own").certificates[0])


def _lasting(report: Report) -> object:
    return report.version, report.certificate, report.issued, report.lists, report.leads
