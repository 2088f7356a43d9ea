"""The ground's book of requests that wait for the CA, and certificates that wait for routers."""

import time
from pathlib import Path

from cryptography import x509
from pydantic import BaseModel, TypeAdapter

from trainrouterd.errors import FullError, UserError
from trainrouterd.management.wire import Problem, Report, key_of
from trainrouterd.system.records import Records
from trainrouterd.trust import pem, requests
from trainrouterd.trust.certificates import Holder, Identity
from trainrouterd.trust.revocations import id_of

MAX_ROUTERS = 50_000
DUE_SHARE = 1 / 3  # of a certificate's life
DUE_S = 30 * 86400


class Renewal(BaseModel):
    """With no field set, it is over."""

    replaces: str | None = None
    """The id of the key that the router had. None for a new router."""
    key: str | None = None
    request: str | None = None
    certificate: str | None = None
    again: bool = False
    """Another was asked for after this one was signed."""


def checked_request(request: pem.Request, identity: Identity) -> tuple[Holder, Renewal]:
    try:
        holder, key, renews = requests.read(request)
    except ValueError as error:
        raise UserError(f"a request is refused: {error}") from None
    if renews and not identity.still_trusts(renews):
        raise UserError(f"the request of {holder} renews a certificate that is not good here")
    replaces = id_of(renews.public_key()) if renews else None
    return holder, Renewal(replaces=replaces, key=id_of(key), request=pem.text_of(request).decode())


def checked_certificate(
    certificate: x509.Certificate, identity: Identity
) -> tuple[Holder, Renewal]:
    try:
        holder = Holder.of(certificate)
    except ValueError as error:
        raise UserError(f"a certificate is refused: {error}") from None
    if not identity.still_trusts(certificate):
        raise UserError(f"the certificate of {holder} is revoked, or from no CA in trust.ca")
    text = pem.text_of(certificate).decode()
    return holder, Renewal(key=id_of(certificate.public_key()), certificate=text)


class Renewals:
    def __init__(self, folder: Path) -> None:
        self._store = Records(folder / "renewals.sqlite", TypeAdapter(Renewal))
        self.by_router: dict[str, Renewal] = {}

    def close(self) -> None:
        self._store.close()

    def recall(self) -> None:
        self.by_router = self._store.newly_recalled() | self.by_router

    def add(self, holder: Holder, renewal: Renewal) -> bool:
        """Returns whether it is news. A request does not undo its own certificate."""
        known = self.of(router := key_of(holder.formation, holder.name))
        if known.key == renewal.key and (
            renewal.request or known.certificate == renewal.certificate
        ):
            return False
        if router not in self.by_router and len(self.by_router) >= MAX_ROUTERS:
            raise FullError(f"{MAX_ROUTERS} routers are listed, which is the most")
        if renewal.certificate:
            kept = {"replaces": known.replaces or renewal.replaces, "again": known.again}
            renewal = renewal.model_copy(update=kept)
        self._put(router, renewal)
        return True

    def of(self, router: str) -> Renewal:
        return self.by_router.get(router, Renewal())

    def hasten(self, report: Report) -> None:
        """A certificate that waits is still delivered, since the old one may be near its end."""
        if (known := self.of(report.key)).certificate and known.replaces:
            self._put(report.key, known.model_copy(update={"again": True}))
        elif not (known.key and known.replaces):
            self._put(report.key, Renewal(replaces=report.certificate.key))

    def follow(self, report: Report) -> None:
        """Strike out what a router in service has taken, or has no more use for."""
        known, own = self.of(report.key), report.certificate.key
        if known == Renewal():
            return
        if known.key == own or known.replaces not in (None, own):
            self._put(report.key, Renewal(replaces=own if known.again else None))
        elif known.key and known.key != report.next_key:
            # It has lost the new key. Or this report was overtaken, and it will ask again.
            self.start_afresh(report.key)

    def start_afresh(self, router: str) -> None:
        self._put(router, Renewal(replaces=self.of(router).replaces))

    def _put(self, router: str, renewal: Renewal) -> None:
        self.by_router[router] = renewal
        self._store.put(router, renewal)

    def state(self, report: Report) -> str:
        """The ground's clock says when one is due, since a train's may be unset."""
        known = self.by_router.get(report.key)
        if known and known.key:
            return "signed" if known.certificate else "requested"
        _, begins, ends = report.certificate
        is_due = ends - time.time() < max(DUE_SHARE * (ends - begins), DUE_S)
        is_due = is_due or Problem.CERTIFICATE_REFUSED in report.problems
        return "due" if is_due or (known and known.replaces) else "good"

    def waiting(self) -> dict[str, str]:
        return {router: e.request for router, e in sorted(self.by_router.items()) if e.request}
