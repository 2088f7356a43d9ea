"""Lends this car's media: a socket for each channel that a borrower wants, its bytes counted."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv6Address
from typing import Any

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Loan, Pipeline
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.lending import offers, wire
from trainrouterd.lending.accounts import Accounts
from trainrouterd.lending.cars import Car
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.ritp.media.resolver import MAX_ADDRESSES
from trainrouterd.ritp.media.rotation import Rotation
from trainrouterd.ritp.media.tcp.fallback import Fallback
from trainrouterd.system import interfaces
from trainrouterd.system.edges import monotonic
from trainrouterd.system.udp import Options, PortSocket

log = logging.getLogger(__name__)

MAX_FOREIGN_LOANS = 64
MAX_LOANS = MAX_FOREIGN_LOANS + 4 * wire.MAX_CHANNELS
ANSWERED_S = 30.0  # more than lies between an idle metered link's probes
GOODBYE_S = 0.2
QUOTA_SPENT = "its quota is spent"

Routers = dict[str | None, list[Endpoint]]


@dataclass
class OpenLoan:
    medium: str
    port: Loan
    socket: PortSocket
    fallback: Fallback | None
    counted: tuple[int, int] = (0, 0)


class Lender:
    def __init__(self, config: Config, own: OwnMedia, pipeline: Pipeline) -> None:
        assert config.formation
        self._config, self._own, self._pipeline = config, own, pipeline
        self._plan = config.formation.plan
        self._accounts = Accounts(config.state_dir, config.formation.name)
        self._loans: dict[tuple[Car, int], OpenLoan] = {}
        self._missing: set[str] = set()
        self._open_until: dict[str, float] = {}
        self._changes = 0
        self._rotations: dict[str, dict[str | None, Rotation]] = {}
        self._routers: dict[str, Routers] = {}
        self._offers: dict[bool, tuple[dict[str, wire.Offer], int]] = {}
        self.follow_settings()

    def close(self) -> None:
        for key in list(self._loans):
            self._close(key)
        self._accounts.close()

    # What is on offer

    def follow_settings(self) -> None:
        for name, medium in self._config.media.items():
            before = self._rotations.get(name, {})
            if medium.connect != {router: each.targets for router, each in before.items()}:
                self._routers.pop(name, None)
                self._rotations[name] = {
                    router: Rotation(targets, self._own.resolver)
                    for router, targets in medium.connect.items()
                }
                self._follow_addresses(name)
        self._offers.clear()

    def _follow_addresses(self, medium: str) -> None:
        """A link that works keeps its address, whatever a name now gives."""
        before, routers = self._routers.get(medium, {}), {}
        works = monotonic() < self._own.media[medium].heard_at + ANSWERED_S
        for router, rotation in self._rotations[medium].items():
            known, earlier = rotation.endpoints(), before.get(router, []) * works
            routers[router] = known + [k for k in earlier if k not in known][-MAX_ADDRESSES:]
        if routers != before:
            self._routers[medium] = routers
            self._offers.clear()
            for loan in self._loans.values():
                if loan.medium == medium:
                    self._allow(loan)

    def _lends(self, medium: str, borrower: Car) -> bool:
        """What is left of a quota is for the owner's important traffic."""
        is_spent = self._own.quotas[medium].is_over
        return not borrower.relative or (self._config.media[medium].lend and not is_spent)

    def offers_to(self, borrower: Car) -> tuple[dict[str, wire.Offer], int]:
        """With their digest."""
        is_foreign = bool(borrower.relative)
        if is_foreign not in self._offers:
            made = {
                name: offers.offer_of(self._config, name, routers, self._own.media[name].settings)
                for name, routers in sorted(self._routers.items())
                if not is_foreign or self._config.media[name].lend
            }
            if is_foreign:
                made = {name: offers.for_other_formations(each) for name, each in made.items()}
            self._offers[is_foreign] = made, wire.digest_of(made)
        return self._offers[is_foreign]

    def conditions_for(self, borrower: Car) -> dict[str, wire.Condition]:
        return {name: self._condition(name, borrower) for name in self.offers_to(borrower)[0]}

    def _condition(self, name: str, borrower: Car) -> wire.Condition:
        medium = self._own.media[name]
        loans = (each for (car, _), each in self._loans.items() if car == borrower)
        fallbacks = (loan.fallback for loan in loans if loan.medium == name and loan.fallback)
        on_tcp = {remote for each in fallbacks for remote in each.in_use}
        return wire.Condition(
            changes=self._changes,
            worst_priority=medium.quota.worst_priority,
            problem=medium.bar
            or (self._problem(name) if self._lends(name, borrower) else QUOTA_SPENT),
            is_barred=bool(medium.bar),
            warning=medium.warning,
            trouble=medium.trouble,
            signal=medium.signal,
            on_tcp=tuple((IPv6Address(each.address), each.port) for each in sorted(on_tcp)),
        )

    def _problem(self, medium: str) -> str | None:
        if medium in self._missing:
            return f"there is no interface named {self._config.media[medium].interface}"
        if any(self._routers[medium].values()):
            return None
        problems = (each.problem() for each in self._rotations[medium].values())
        return next(filter(None, problems), "its host names have not been looked up yet")

    # Loans

    def follow_wishes(self, wishes: Mapping[Car, Mapping[int, str]]) -> None:
        """Each car that we hear, with the medium for each channel that it wants."""
        wanted = {
            (car, number): medium
            for car, channels in wishes.items()
            for number, medium in channels.items()
            if medium in self._config.media and self._lends(medium, car)
            if self._passes(medium, (car, number))
        }
        before = self._borrowed()
        for key in [key for key, loan in self._loans.items() if wanted.get(key) != loan.medium]:
            self._close(key)
        for borrower, number in wanted.keys() - self._loans.keys():
            foreign = sum(bool(car.relative) for car, _ in self._loans) * bool(borrower.relative)
            if len(self._loans) < MAX_LOANS and foreign < MAX_FOREIGN_LOANS:
                self._open(borrower, number, wanted[borrower, number])
        for car, medium in sorted(before ^ self._borrowed()):
            log.info("%s %s %s", car, "returns" if (car, medium) in before else "borrows", medium)
        self._look_up_names(monotonic())

    def _passes(self, medium: str, loan: tuple[Car, int]) -> bool:
        """A barred medium stays open for a moment, so that its borrower can say goodbye."""
        if not self._own.media[medium].bar:
            self._open_until[medium] = math.inf
            return True
        self._open_until[medium] = min(self._open_until.get(medium, 0), monotonic() + GOODBYE_S)
        return loan in self._loans and monotonic() < self._open_until[medium]

    def _borrowed(self) -> set[tuple[Car, str]]:
        return {(car, loan.medium) for (car, _), loan in self._loans.items()}

    def _look_up_names(self, now: float) -> None:
        for medium in {loan.medium for loan in self._loans.values()}:
            calls_fail = now > self._own.media[medium].heard_at + ANSWERED_S
            names = [name for each in self._rotations[medium].values() for name in each.host_names]
            for name in names:
                self._own.resolver.refresh(name, now, calls_fail=calls_fail)
            if names:
                self._follow_addresses(medium)

    def channels_of(self, borrower: Car) -> tuple[int, ...]:
        return tuple(
            n for (car, n), loan in self._loans.items() if car == borrower and loan.port.fd >= 0
        )

    def _open(self, borrower: Car, number: int, medium: str) -> None:
        offloads, lending = self._config.offloads, self._pipeline.lending
        port = Loan(self._pipeline, borrower.router(self._plan), number)
        port.copies_dscp = not borrower.relative
        options = Options(offloads.udp_segment, offloads.udp_gro)
        socket = PortSocket(port, options, partial(lending.poll, port))
        own, fallback = self._own.media[medium], None
        if own.settings.tcp_port:
            fallback = Fallback(own, port, partial(lending.poll_tcp, port))
        loan = self._loans[borrower, number] = OpenLoan(medium, port, socket, fallback)
        lending.add(port)
        self._allow(loan)
        self._bind(loan)

    def _allow(self, loan: OpenLoan) -> None:
        loan.port.allow(each for known in self._routers[loan.medium].values() for each in known)

    def _bind(self, loan: OpenLoan) -> None:
        name = self._config.media[loan.medium].interface
        found = interfaces.look_up(name) if name else None
        try:
            loan.socket.follow(name, found.number if found else None)
        except OSError as error:
            log.warning("cannot open a socket to lend %s: %s", loan.medium, error.strerror)

    def _close(self, key: tuple[Car, int]) -> None:
        self._count(key[0], loan := self._loans.pop(key), monotonic())
        loan.socket.close()
        if loan.fallback:
            loan.fallback.close()
        self._pipeline.lending.remove(loan.port)

    def follow_interfaces(self) -> None:
        self._changes += 1
        self._missing = {
            name
            for name, medium in self._config.media.items()
            if medium.interface and not interfaces.look_up(medium.interface)
        }
        for loan in self._loans.values():
            self._bind(loan)

    # Counting

    def tick(self, now: float) -> None:
        for (borrower, _), loan in self._loans.items():
            self._count(borrower, loan, now)
            if loan.port.fd < 0 and loan.medium not in self._missing:
                self._bind(loan)
        for quota in self._own.quotas.values():
            quota.review()
        self._accounts.tick(now)

    def _count(self, borrower: Car, loan: OpenLoan, now: float) -> None:
        before, loan.counted = loan.counted, (loan.port.bytes_sent, loan.port.bytes_received)
        sent, received = loan.counted[0] - before[0], loan.counted[1] - before[1]
        self._own.quotas[loan.medium].add(sent + received)
        self._accounts.add(loan.medium, borrower.formation, sent, received, now)
        if received:
            self._own.media[loan.medium].heard_at = now

    def describe(self) -> list[dict[str, Any]]:
        for (borrower, _), loan in self._loans.items():
            self._count(borrower, loan, monotonic())
        cars = {(medium, car.formation): car.number for car, medium in self._borrowed()}
        return [
            {
                "medium": medium,
                "formation": formation,
                "car": cars.get((medium, formation)),
                "bytes_sent": sent,
                "bytes_received": received,
            }
            for medium in sorted(self._config.media)
            for formation, (sent, received) in sorted(self._accounts.of(medium).items())
        ]
