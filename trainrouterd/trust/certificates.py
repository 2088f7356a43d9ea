"""What a certificate says about a router, and this router's own."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.x509.oid import NameOID

from trainrouterd.config import snapshots, values
from trainrouterd.config.models import Config
from trainrouterd.config.textfile import decode, read_bytes
from trainrouterd.errors import SettingError, UserError
from trainrouterd.trust import pem, revocations
from trainrouterd.trust.pem import Request, RevocationList
from trainrouterd.trust.renewed import Pair, Renewed
from trainrouterd.trust.revocations import Revocations, id_of
from trainrouterd.trust.stamps import enrolment_of

MAX_PEM_MIB = 1
CLOCK_SLACK = timedelta(days=1)  # by which two clocks may differ, as in a wrong time zone
_FIELDS = (NameOID.COMMON_NAME, NameOID.TITLE, NameOID.ORGANIZATIONAL_UNIT_NAME)


class Holder(NamedTuple):
    """The subject of a router's certificate: CN, title and OU."""

    name: str
    role: str
    formation: str | None = None

    @classmethod
    def of(cls, certificate: x509.Certificate | Request) -> Self:
        """Raises ValueError for a certificate that is not a router's."""
        name, role, formation = (
            [values.name(each.value) for each in certificate.subject.get_attributes_for_oid(oid)]
            for oid in _FIELDS
        )
        if len(name) != 1 or len(role) != 1 or len(formation) > 1:
            raise ValueError("it does not give one router's name and role")
        return cls(name[0], role[0], *formation)

    @classmethod
    def in_config(cls, config: Config) -> Self:
        return cls(config.name, config.role, config.formation.name if config.formation else None)

    def subject(self) -> x509.Name:
        pairs = zip(_FIELDS, self, strict=True)
        return x509.Name([x509.NameAttribute(oid, value) for oid, value in pairs if value])

    def __str__(self) -> str:
        where = f" of formation {self.formation}" if self.formation else ""
        return f"{self.name} ({self.role}{where})"


class Expiry(NamedTuple):
    key: str
    end: datetime

    @property
    def days(self) -> float:
        return (self.end - datetime.now(UTC)) / timedelta(days=1)

    def __str__(self) -> str:
        when = f"expired on {self.end:%F}" if self.days < 0 else f"expires on {self.end:%F}"
        return f"it {when}; {'move to a new CA' if self.key == 'ca' else 'issue a new one'}"


@dataclass(frozen=True)
class Identity:
    authorities: list[x509.Certificate]
    certificate: x509.Certificate
    key: EllipticCurvePrivateKey = field(compare=False)
    revocations: Revocations = field(default_factory=Revocations)
    pairs: tuple[Pair, ...] = ()
    """The newest first, then any to go back to. `certificate` and `key` are one of them."""
    fault: str | None = None
    """Why we have no certificate. The one here is then a stand-in, which nobody accepts."""

    @property
    def problem(self) -> str | None:
        if self.fault:
            return f"this car has no usable certificate, so it makes no link: {self.fault}"
        if self.pairs and self.certificate != self.pairs[0].certificate:
            return (
                f"our newest certificate, {life_of(self.pairs[0].certificate)}, has been refused,"
                " so an earlier one is in use; check the CA's clock and trust.ca, and renew it"
            )
        return None

    @property
    def lists(self) -> dict[tuple[str, int], RevocationList]:
        """Those of the CAs in trust.ca."""
        of = self.revocations.of
        return {(ca, n): each.signed for ca in self.cas for n, each in enumerate(of(ca))}

    @cached_property
    def cas(self) -> dict[str, x509.Certificate]:
        """By the id of each one's key, the oldest first."""
        by_age = sorted(self.authorities, key=lambda each: each.not_valid_before_utc)
        return {id_of(each.public_key()): each for each in by_age}

    def with_lists(self, others: Iterable[RevocationList]) -> Self:
        """Nothing that is revoked comes back."""
        in_force = self.revocations.adding(others, self.authorities)
        return self if in_force is self.revocations else replace(self, revocations=in_force)

    def list_numbers(self) -> dict[str, int]:
        """Of each CA, by the id of its key. 0 is none."""
        of = self.revocations.of
        return {ca: max((each.number for each in of(ca)), default=0) for ca in self.cas}

    def list_digests(self) -> dict[str, str]:
        return {ca: each for ca, each in self.revocations.digests.items() if ca in self.cas}

    def has_expired(self, certificate: x509.Certificate, clock: datetime) -> bool:
        """A train may boot in 1970, but it cannot be earlier than our own certificate's issue."""
        return certificate.not_valid_after_utc < max(clock, self.certificate.not_valid_before_utc)

    def still_trusts(self, certificate: x509.Certificate) -> bool:
        revoked = is_revoked(certificate, self.revocations)
        return not revoked and bool(issuer_of(certificate, self.authorities))

    def expiries(self) -> list[Expiry]:
        if self.fault:
            return []
        chain = {
            "certificate": self.certificate,
            "ca": issuer_of(self.certificate, self.authorities),
        }
        return [Expiry(key, each.not_valid_after_utc) for key, each in chain.items() if each]


def name_in(certificate: x509.Certificate) -> str:
    """Empty, if it is not a router's."""
    try:
        return Holder.of(certificate).name
    except ValueError:
        return ""


def is_revoked(certificate: x509.Certificate, in_force: Revocations) -> bool:
    serial, enrolment = certificate.serial_number, enrolment_of(certificate)
    return in_force.cover(name_in(certificate), serial, enrolment)


def life_of(certificate: x509.Certificate) -> str:
    return (
        f"valid from {certificate.not_valid_before_utc:%F} to {certificate.not_valid_after_utc:%F}"
    )


def label_of(authority: x509.Certificate) -> str:
    """Two CAs often have the same name, so the start of its key's id follows."""
    names = authority.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return " ".join([*(str(each.value) for each in names), id_of(authority.public_key())[:8]])


def _read(path: Path) -> bytes:
    return decode(read_bytes(path, MAX_PEM_MIB)).encode()


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except ValueError:
        raise UserError(
            f"{path} is not a PEM certificate; `trainrouterctl cert` makes one"
        ) from None


def read_key(path: Path) -> EllipticCurvePrivateKey:
    if not (key := pem.key_in(_read(path))):
        raise UserError(f"{path} is not an unencrypted PEM key for ECDSA; name the .key file")
    return key


def load_identity(config: Config) -> Identity:
    """Read the files under [trust], and whatever has come over the air since."""
    assert config.trust
    renewed, setting = Renewed(config.state_dir), "ca"
    try:
        authorities = read_certificates(config.trust.ca)
        setting, beside = "revoked", config.trust.ca.with_suffix(".crl")
        listed = config.trust.revoked or (beside if snapshots.exists(beside) else None)
        lists = read_lists(listed, authorities) if listed else []
    except UserError as error:
        raise SettingError(("trust", setting), str(error)) from None
    in_force = renewed.revocations(authorities).adding(lists, authorities)
    pairs = _own_pairs(config, authorities, renewed)
    pairs.sort(key=lambda pair: is_revoked(pair.certificate, in_force))
    return Identity(authorities, pairs[0].certificate, pairs[0].key, in_force, tuple(pairs))


def _own_pairs(config: Config, authorities: list[x509.Certificate], renewed: Renewed) -> list[Pair]:
    """The newest first. Once a fleet has moved to a new CA, only the renewed one may be good."""
    assert config.trust

    def is_usable(pair: Pair) -> bool:
        with suppress(UserError):
            check_own(pair.certificate, config, authorities)
            check_key(pair.certificate, pair.key)
            return True
        return False

    pairs = [pair] if (pair := renewed.pair()) and is_usable(pair) else []
    earlier, retired = list(filter(is_usable, renewed.earlier())), renewed.retired()
    setting = "certificate"
    try:
        certificate = read_certificates(config.trust.certificate)[0]
        check_own(certificate, config, authorities)
        setting = "key"
        check_key(certificate, key := read_key(config.trust.key))
        pairs.append(Pair(certificate, key))
    except UserError as error:
        if not pairs and not earlier:
            raise SettingError(("trust", setting), str(error)) from None
    pairs.sort(key=lambda pair: _issued_ms(pair.certificate), reverse=True)
    current = [pair for pair in pairs if pair.fingerprint not in retired]
    return [*dict.fromkeys(current + earlier or pairs)]


def _issued_ms(certificate: x509.Certificate) -> float:
    return max(enrolment_of(certificate), 1000 * certificate.not_valid_before_utc.timestamp())


def check_key(certificate: x509.Certificate, key: EllipticCurvePrivateKey) -> None:
    if key.public_key() != certificate.public_key():
        raise UserError("this is not the certificate's key; copy both from one issue")


def issuer_of(
    certificate: x509.Certificate, authorities: list[x509.Certificate]
) -> x509.Certificate | None:
    for authority in authorities:
        with suppress(ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            certificate.verify_directly_issued_by(authority)
            return authority
    return None


def read_lists(path: Path, authorities: list[x509.Certificate]) -> list[RevocationList]:
    """The file may hold a list from each CA. A list's own dates are not checked."""
    blocks = re.findall(rb"-----BEGIN X509 CRL-----[^-]*-----END X509 CRL-----", _read(path))
    try:
        lists = [x509.load_pem_x509_crl(block) for block in blocks]
    except ValueError:
        lists = []
    if not lists:
        raise UserError(
            f"{path} is not a PEM revocation list; `trainrouterctl cert revoke` makes one"
        )
    if not all(revocations.signer_of(each, authorities) for each in lists):
        raise UserError(f"the CA did not sign {path}; copy it again from the CA's folder")
    return lists


def check_own(
    certificate: x509.Certificate, config: Config, authorities: list[x509.Certificate]
) -> None:
    if not issuer_of(certificate, authorities):
        raise UserError("the CA in trust.ca did not issue it; issue it again from that CA")
    expected = Holder.in_config(config)
    try:
        holder = Holder.of(certificate)
    except ValueError as error:
        raise UserError(f"{error}; issue one with `trainrouterctl cert issue`") from None
    if holder != expected:
        raise UserError(f"it is for {holder}, but this file is for {expected}; make them agree")
