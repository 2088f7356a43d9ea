"""Changes this router's certificate and revocation lists while it runs."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey

from trainrouterd.config.models import Config
from trainrouterd.errors import UserError
from trainrouterd.management.wire import Held
from trainrouterd.trust import pem, requests
from trainrouterd.trust.certificates import Identity, check_own
from trainrouterd.trust.renewed import Renewed
from trainrouterd.trust.revocations import id_of

log = logging.getLogger(__name__)


class Credentials:
    def __init__(
        self, config: Config, current: Callable[[], Identity], take: Callable[[Identity], None]
    ) -> None:
        self._config, self._current, self._take = config, current, take
        self._renewed, self._writing = Renewed(config.state_dir), asyncio.Lock()
        self._next_key = self._renewed.next_key()

    @property
    def identity(self) -> Identity:
        return self._current()

    @property
    def held(self) -> Held:
        own = self.identity.certificate
        begins, ends = own.not_valid_before_utc.timestamp(), own.not_valid_after_utc.timestamp()
        return Held(id_of(own.public_key()), max(0, round(begins)), min(round(ends), 10**11 - 1))

    @property
    def next_key_id(self) -> str | None:
        return id_of(key.public_key()) if (key := self._unused_key()) else None

    def _unused_key(self) -> EllipticCurvePrivateKey | None:
        key = self._next_key
        return key if key and key.public_key() != self.identity.key.public_key() else None

    async def request(self) -> pem.Request:
        """The new key is on disk before anyone hears of it, and is the same until it is used."""
        async with self._writing:
            if not (key := self._unused_key()):
                await asyncio.to_thread(self._renewed.keep_next_key, key := requests.new_key())
                self._next_key = key
        return requests.renewal(self.identity, key)

    async def install(self, certificate: x509.Certificate) -> None:
        async with self._writing:
            if not (key := self._unused_key()) or key.public_key() != certificate.public_key():
                raise UserError("the new certificate is not for the key that we asked with")
            check_own(certificate, self._config, self.identity.authorities)
            if not self.identity.still_trusts(certificate):
                raise UserError("the new certificate has been revoked")
            await asyncio.to_thread(self._renewed.keep_pair, certificate, key)
        self._take(replace(self.identity, certificate=certificate, key=key))
        log.info("our new certificate lasts until %s", certificate.not_valid_after_utc.date())

    async def take_lists(self, lists: list[pem.RevocationList]) -> bool:
        """They hold even if they cannot be stored. Returns whether any was news."""
        if (identity := self.identity.with_lists(lists)) is self.identity:
            return False
        self._take(identity)
        log.info(
            "a new revocation list has come; %d certificates are revoked", len(identity.revocations.serials)
        )
        try:
            async with self._writing:
                await asyncio.to_thread(self._renewed.keep_lists, [*self.identity.lists.values()])
        except UserError as error:
            log.warning("the revocation list holds only until a restart: %s", error)
        return True
