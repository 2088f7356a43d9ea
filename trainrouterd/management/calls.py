"""What an operator asks of a ground router about certificates."""

import asyncio
import io
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, NamedTuple

from cryptography import x509
from pydantic import Field

from trainrouterd.api.calls import Call, Download, Options, Upload
from trainrouterd.config.textfile import MIB
from trainrouterd.errors import FullError, NotFoundError, UserError
from trainrouterd.management import vetting
from trainrouterd.management.centre import ROUTERS_A_TURN, Centre
from trainrouterd.management.renewals import Renewal, checked_certificate, checked_request
from trainrouterd.management.standing import is_in_service
from trainrouterd.management.wire import key_of
from trainrouterd.messages.requests import Name, Nothing
from trainrouterd.trust import pem
from trainrouterd.trust.certificates import Holder, Identity

MAX_REASONS = 20


class Renew(Options):
    name: Annotated[Name | None, Field(description="A router or formation; else all")] = None


class Entry(NamedTuple):
    holder: Holder
    renewal: Renewal
    certificate: x509.Certificate | None = None
    """None for a request."""


def calls(centre: Centre, on_change: Callable[[], None]) -> list[Call]:
    credentials = centre.credentials

    async def take(request: Nothing, upload: Upload) -> dict[str, int]:
        """What is stale does not stop the rest, but it is an error."""
        if upload.size > pem.MAX_BUNDLE_MIB * MIB:
            raise UserError(f"it is larger than {pem.MAX_BUNDLE_MIB} MiB")
        data = b"".join([chunk async for chunk in upload.chunks])
        entries, lists = await asyncio.to_thread(_checked, data, credentials.identity)
        is_news = await credentials.take_lists(lists)
        taken, reasons = {"revocation_lists": int(is_news), "requests": 0, "certificates": 0}, []
        for count, entry in enumerate(entries, start=1):
            try:
                taken["certificates" if entry.certificate else "requests"] += _add(centre, entry)
            except FullError:
                raise
            except UserError as error:
                reasons.append(str(error))
            if count % ROUTERS_A_TURN == 0:
                await asyncio.sleep(0)
        on_change()
        if lists:
            await credentials.store_lists()
        if reasons:
            total = f"Refused: {len(reasons)}. Taken: {sum(taken.values())}."
            raise UserError("\n".join([*reasons[:MAX_REASONS], total]))
        return taken

    async def waiting(request: Nothing) -> Download:
        requests = await asyncio.to_thread(_good, centre.renewals.waiting(), credentials.identity)
        data = "".join(requests.values()).encode()
        return Download([key.partition("/")[2] for key in requests], io.BytesIO(data), len(data))

    async def in_force(request: Nothing) -> Download:
        data = pem.text_of(*(lists := credentials.identity.lists).values())
        return Download(len(lists), io.BytesIO(data), len(data))

    async def renew(request: Renew) -> list[str]:
        reports = [each.report for each in centre.heard.values()]
        named = [each for each in reports if request.name in (None, each.router, each.formation)]
        if not named:
            raise NotFoundError(
                f"{request.name} has never reported here; `show certificates` lists those that have"
            )
        if not (asked := [report for report in named if not centre.hindrance(report)]):
            raise UserError(f"cannot ask {named[0].router}: {centre.hindrance(named[0])}")
        for report in asked:
            centre.renewals.hasten(report)
        on_change()
        return sorted(report.router for report in asked)

    route, gives = "/v1/certificates", dict[str, int]
    return [
        Call(f"POST {route}", "Take requests, certificates and lists", Nothing, take, gives, "in"),
        Call(f"GET {route}/requests", "Give those that wait", Nothing, waiting, list[str], "out"),
        Call(f"GET {route}/lists", "Give the revocation lists", Nothing, in_force, int, "out"),
        Call(f"POST {route}/renew", "Ask routers for requests now", Renew, renew, list[str]),
    ]


def _checked(data: bytes, identity: Identity) -> tuple[list[Entry], list[pem.RevocationList]]:
    """All of it, or none."""
    certificates, requests, lists = pem.bundle_in(data, "it")
    vetting.check_lists(lists, identity)
    identity = identity.with_lists(lists)
    entries = [Entry(*checked_request(each, identity)) for each in requests]
    for each in certificates:
        entries.append(Entry(*checked_certificate(each, identity), each))
        vetting.check_dates(each, identity, datetime.now(UTC))
    return entries, lists


def _add(centre: Centre, entry: Entry) -> bool:
    """Returns whether it is news."""
    holder, renewal, certificate = entry
    router, identity = key_of(holder.formation, holder.name), centre.credentials.identity
    known, report = centre.renewals.of(router), centre.report_of(router)
    if not certificate:
        vetting.check_request(holder, renewal, known, report, identity)
    elif not vetting.is_awaited(certificate, known, report, identity, datetime.now(UTC)):
        return False
    elif report and is_in_service(report, identity):
        renewal = renewal.model_copy(update={"replaces": report.certificate.key})
    return centre.renewals.add(holder, renewal)


def _good(requests: dict[str, str], identity: Identity) -> dict[str, str]:
    """Without those of routers that have been revoked since they asked."""
    good = {}
    for router, text in requests.items():
        with suppress(UserError):
            checked_request(x509.load_pem_x509_csr(text.encode()), identity)
            good[router] = text
    return good
