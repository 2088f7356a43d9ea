"""Changes this router's certificate and revocation lists while it runs."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey

from trainrouterd.config.models import Config
from trainrouterd.errors import UserError
from trainrouterd.management.standing import held_of, issued_of
from trainrouterd.management.wire import Held, Issued, Problem
from trainrouterd.system.alarm import Alarm
from trainrouterd.trust import pem, requests
from trainrouterd.trust.certificates import Identity, check_own
from trainrouterd.trust.probation import Probation
from trainrouterd.trust.renewed import Pair, Renewed
from trainrouterd.trust.revocations import Revocations, id_of

log = logging.getLogger(__name__)

STORE_AGAIN_S = 60.0


class Credentials:
    def __init__(
        self, config: Config, current: Callable[[], Identity], take: Callable[[Identity], None]
    ) -> None:
        self._config, self._current, self._take = config, current, take
        self._renewed, self._writing = Renewed(config.state_dir), asyncio.Lock()
        self._next_key = self._renewed.next_key()
        self._probation, self._alarm = Probation(self.identity.pairs), Alarm(self._turn)
        self._needless: list[Pair] = []
        self._stored, self._has_news = Revocations(), asyncio.Event()
        self._has_news.set()

    def close(self) -> None:
        self._alarm.cancel()

    def follow_reload(self) -> None:
        self._probation = Probation(self.identity.pairs, self._probation.working)
        self._has_news.set()

    @property
    def identity(self) -> Identity:
        return self._current()

    # What is reported

    @property
    def _own(self) -> Pair:
        """Trying a refused pair again is no news."""
        return self._probation.working or self._probation.pairs[0]

    @property
    def held(self) -> Held:
        return Held("0", 0, 0) if self.identity.fault else held_of(self._own.certificate)

    @property
    def issued(self) -> Issued | None:
        return issued_of(self._own.certificate, self.identity)

    @property
    def problems(self) -> dict[Problem, object]:
        return {
            Problem.NO_CERTIFICATE: self.identity.fault,
            Problem.CERTIFICATE_REFUSED: self._probation.working,
        }

    @property
    def next_key_id(self) -> str | None:
        return id_of(key.public_key()) if (key := self._unused_key()) else None

    # Renewing

    def _unused_key(self) -> EllipticCurvePrivateKey | None:
        key, used = self._next_key, [pair.key.public_key() for pair in self.identity.pairs]
        return key if key and key.public_key() not in used else None

    async def request(self) -> pem.Request:
        """The new key is on disk before anyone hears of it, and is the same until it is used."""
        if problem := self.identity.fault:
            raise UserError(problem)
        async with self._writing:
            if not (key := self._unused_key()):
                await asyncio.to_thread(self._renewed.keep_next_key, key := requests.new_key())
                self._next_key = key
        return requests.renewal(self._own, key)

    async def install(self, certificate: x509.Certificate) -> None:
        """The old pair is kept until the new one has made a link."""
        async with self._writing:
            if not (key := self._unused_key()) or key.public_key() != certificate.public_key():
                raise UserError("the new certificate is not for the key that we asked with")
            check_own(certificate, self._config, self.identity.authorities)
            if not self.identity.still_trusts(certificate):
                raise UserError("the new certificate has been revoked")
            working = self._probation.working
            earlier = (
                [working] if working else [*self.identity.pairs[:1], *self.identity.pairs[-1:]]
            )
            earlier = [*dict.fromkeys(earlier)]
            replaced = self.identity.pairs
            await asyncio.to_thread(self._renewed.keep_pair, certificate, key, earlier, replaced)
            self._next_key = None
        self._probation = Probation((Pair(certificate, key), *earlier))
        self._follow_probation()
        log.info("our new certificate lasts until %s", certificate.not_valid_after_utc.date())

    def hear_verdict(self, shown: x509.Certificate, accepted: bool) -> None:
        """This comes in the midst of a handshake, so whatever follows from it waits."""
        if len(self._probation.pairs) == 1:
            return
        if not accepted:
            self._probation.note_refusal(shown, monotonic())
        elif needless := self._probation.note_link(shown):
            self._needless += needless
            self._has_news.set()
        self._alarm.set(0)

    def _turn(self) -> None:
        self._probation.tick(monotonic())
        self._follow_probation()

    def _follow_probation(self) -> None:
        pair, pairs = self._probation.in_use, tuple(self._probation.pairs)
        self._alarm.set(self._probation.deadline)
        identity = replace(self.identity, certificate=pair.certificate, key=pair.key, pairs=pairs)
        if identity != self.identity:
            self._take(identity)
            if identity.problem:
                log.error("%s", identity.problem)

    # Revocation lists

    async def take_lists(self, lists: list[pem.RevocationList]) -> bool:
        """Returns whether any was news. They hold at once, before they are stored."""
        if (identity := self.identity.with_lists(lists)) is self.identity:
            return False
        self._take(identity)
        count = len(identity.revocations.serials)
        log.info("a new revocation list has come; %d certificates are revoked", count)
        self._has_news.set()
        return True

    async def store_lists(self) -> None:
        """Even those from a file, which an older one may replace. Raises `UserError`."""
        async with self._writing:
            if (in_force := self.identity.revocations) == self._stored:
                return
            if len(in_force.lists) > len({each.ca for each in in_force.lists}):
                log.warning(
                    "one CA's revocation lists differ, as after a restore from a backup, so all"
                    " are in force; join them with `cert collect --lists` and `cert merge`"
                )
            try:
                await asyncio.to_thread(self._renewed.add_revocations, in_force)
            except UserError as error:
                reason = f"the revocation list holds only until a restart: {error}"
                raise UserError(reason) from None
            self._stored = in_force

    async def keep_storing(self) -> None:
        while await self._has_news.wait():
            self._has_news.clear()
            try:
                await self.store_lists()
                async with self._writing:
                    if needless := self._needless[:]:
                        await asyncio.to_thread(self._renewed.give_up, needless)
                        del self._needless[: len(needless)]
            except UserError as error:
                log.warning("%s", error)
                asyncio.get_running_loop().call_later(STORE_AGAIN_S, self._has_news.set)
