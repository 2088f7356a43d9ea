"""What a ground router takes from its operator. Each check raises `UserError` with its reason."""

from datetime import datetime

from cryptography import x509

from trainrouterd.errors import UserError
from trainrouterd.management.renewals import Renewal
from trainrouterd.management.standing import bar_to, held_of, is_in_service
from trainrouterd.management.wire import Report
from trainrouterd.trust import pem
from trainrouterd.trust.certificates import CLOCK_SLACK, Holder, Identity, life_of
from trainrouterd.trust.revocations import Listed
from trainrouterd.trust.stamps import mark_of

MAX_NAMED = 5


def check_lists(lists: list[pem.RevocationList], identity: Identity) -> None:
    """Of each CA, they must have every entry that is in force."""
    given: dict[str, set[int]] = {}
    for signed in lists:
        if not (listed := Listed.of(signed, identity.authorities)):
            raise UserError("no CA in trust.ca has signed this revocation list")
        given.setdefault(listed.ca, set()).update(listed.entries)
    for ca, serials in given.items():
        in_force = identity.revocations.entries_of(ca)
        dropped = {
            mark.name if mark and mark.name else f"certificate {serial:x}"
            for serial, mark in in_force.items()
            if serial not in serials
        }
        if dropped:
            who = ", ".join(sorted(dropped)[:MAX_NAMED]) + ", ..." * (len(dropped) > MAX_NAMED)
            is_older = serials <= in_force.keys()
            how = "is older than the one in force" if is_older else "drops what is in force"
            raise UserError(
                f"this revocation list {how}: it lacks the revocation of {who}. Nothing in it has"
                " been taken. If the CA's folder was restored from a backup, run `cert collect"
                " --lists` here and `cert merge in-force.crl --ca FOLDER` there, then publish"
                " ca.crl again"
            )


def check_dates(certificate: x509.Certificate, identity: Identity, now: datetime) -> None:
    """A clock that is earlier than our own certificate is unset, so then only that is a guide."""
    own, begins = identity.certificate, certificate.not_valid_before_utc
    is_set = now >= own.not_valid_before_utc - CLOCK_SLACK
    latest = now + CLOCK_SLACK if is_set else own.not_valid_after_utc
    if identity.has_expired(certificate, now) or begins > latest:
        raise UserError(
            f"the certificate of {Holder.of(certificate)} is {life_of(certificate)}, but here it"
            f" is {now:%F}, and ours is {life_of(own)}. Correct the clock of the CA's machine and"
            " sign again, unless it is this router's clock that is wrong"
        )


def is_awaited(
    certificate: x509.Certificate,
    known: Renewal,
    report: Report | None,
    identity: Identity,
    now: datetime,
) -> bool:
    """False if the router has it already. `known` is what the book has for that router."""
    new, holder = held_of(certificate), Holder.of(certificate)
    stale = f"the certificate of {holder} is stale"
    again = "collect and sign again"
    if report and new.key == report.certificate.key:
        if report.issued and int(report.issued.serial, 16) != certificate.serial_number:
            raise UserError(f"{stale}: it has taken another for that key; `cert renew` it")
        if known.key or known.replaces == new.key:
            raise UserError(f"{stale}: it has that one, and a later renewal is under way; {again}")
        return False
    if report and bar_to(report, identity):
        report = None  # it is of a box that this one replaces
        known = Renewal() if known.replaces and known.key != new.key else known
    is_asked_for = new.key in (known.key, report and report.next_key)
    if not is_asked_for and (known.key or (report and report.next_key)):
        raise UserError(f"{stale}: it does not answer the latest request; {again}")
    issued, mark = report and report.issued, mark_of(certificate)
    if not is_asked_for and issued and mark and mark.stamp != issued.enrolment:
        raise UserError(f"the certificate of {holder} renews none that it has; install it by hand")
    slack_s = CLOCK_SLACK.total_seconds() if is_asked_for else 0
    if report and new.begins + slack_s < report.certificate.begins <= now.timestamp():
        raise UserError(
            f"the certificate of {holder} is {life_of(certificate)}, so it is older than the one in"
            f" use; the file is stale, or the clock of the CA's machine is behind; {again}"
        )
    if known.certificate and known.key == new.key:
        waiting = held_of(x509.load_pem_x509_certificate(known.certificate.encode()))
        if new.begins < waiting.begins <= now.timestamp():
            raise UserError(f"{stale}: a later one waits for the router")
    return True


def check_request(
    holder: Holder, asked: Renewal, known: Renewal, report: Report | None, identity: Identity
) -> None:
    """One that comes by file must not displace what the router itself has asked for."""
    if not report or not is_in_service(report, identity):
        return
    if not asked.replaces:
        raise UserError(
            f"{holder} is in service, so it needs no first certificate; if the box is being"
            f" replaced, `cert revoke {holder.name}` and publish the list first"
        )
    is_displacing = known.key and known.key == report.next_key != asked.key
    if asked.replaces != report.certificate.key or is_displacing:
        raise UserError(f"the request of {holder} is stale: the router has moved on since")
