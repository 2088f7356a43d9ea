"""How a router's certificate stands, as far as its report and the ground's own CAs tell."""

import time
from collections.abc import Iterable

from cryptography import x509

from trainrouterd.management.wire import Held, Issued, Problem, Report
from trainrouterd.trust.certificates import Identity, issuer_of, label_of
from trainrouterd.trust.revocations import id_of
from trainrouterd.trust.stamps import enrolment_of

MISSING, REVOKED, OLD_CA, UNKNOWN_CA = "no certificate", "revoked", "old CA", "unknown CA"


def held_of(certificate: x509.Certificate) -> Held:
    times = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    begins, ends = (min(max(0, round(each.timestamp())), 10**11 - 1) for each in times)
    return Held(id_of(certificate.public_key()), begins, ends)


def issued_of(certificate: x509.Certificate, identity: Identity) -> Issued | None:
    if not (issuer := issuer_of(certificate, identity.authorities)):
        return None
    serial = certificate.serial_number % (1 << 160)
    return Issued(id_of(issuer.public_key()), f"{serial:x}", enrolment_of(certificate))


def ca_of(report: Report, identity: Identity) -> str | None:
    """Release 0.2.0 does not say. But it is one that the router trusts, and that was there then."""
    if report.issued:
        return report.issued.ca
    cas, begins = identity.cas, report.certificate.begins
    possible = [
        ca
        for ca in report.lists
        if ca not in cas or cas[ca].not_valid_before_utc.timestamp() <= begins
    ]
    return possible[0] if len(possible) == 1 else None


def bar_to(report: Report, identity: Identity) -> str | None:
    """Why the router can make no link here, and so cannot be renewed over the air."""
    if Problem.NO_CERTIFICATE in report.problems:
        return MISSING
    latest_ms = 1000 * report.certificate.begins + 999
    serial, enrolment = report.issued[1:] if report.issued else ("0", latest_ms)
    if identity.revocations.cover(report.router, int(serial, 16), enrolment):
        return REVOKED
    return OLD_CA if ca_of(report, identity) not in (None, *identity.cas) else None


def is_in_service(report: Report, identity: Identity) -> bool:
    return not bar_to(report, identity) and report.certificate.ends > time.time()


class Issuers:
    """A CA is old once some router has a certificate from a newer one."""

    def __init__(self, identity: Identity, reports: Iterable[Report]) -> None:
        self._identity, in_use = identity, {ca_of(report, identity) for report in reports}
        cas = [*identity.cas]
        self._old = cas[: max((n for n, ca in enumerate(cas) if ca in in_use), default=0)]
        self._labels = {ca: label_of(each) for ca, each in identity.cas.items()}
        self._latest_list = [ca for ca, number in identity.list_numbers().items() if number][-1:]

    def label(self, report: Report) -> str | None:
        ca = ca_of(report, self._identity)
        return ca and self._labels.get(ca, ca[:8])

    def trusted_by(self, report: Report) -> list[str]:
        return [self._labels.get(ca, ca[:8]) for ca in report.lists]

    def doubt(self, report: Report) -> str | None:
        """What keeps a certificate that needs no renewal from being good."""
        if not self._old:
            return None
        ca = ca_of(report, self._identity)
        return UNKNOWN_CA if not ca else OLD_CA if ca in self._old else None

    def can_check_lists(self, report: Report) -> bool:
        """A router that has yet to be given the new CA cannot take its list."""
        cas = [*self._identity.cas]
        wanted = [ca for each in self._latest_list for ca in cas[cas.index(each) :]]
        return not wanted or any(ca in report.lists for ca in wanted)
