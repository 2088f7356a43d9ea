"""What a certificate says about a router, and this router's own."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509.oid import NameOID

from trainrouterd.config import values
from trainrouterd.config.models import Config
from trainrouterd.errors import SettingError, UserError

MAX_PEM_BYTES = 1 << 16
_FIELDS = (NameOID.COMMON_NAME, NameOID.TITLE, NameOID.ORGANIZATIONAL_UNIT_NAME)


class Holder(NamedTuple):
    """The subject of a router's certificate: CN, title and OU."""

    name: str
    role: str
    formation: str | None = None

    @classmethod
    def of(cls, certificate: x509.Certificate) -> Self:
        """Raises ValueError for a certificate that is not a router's."""
        name, role, formation = (
            [values.name(field.value) for field in certificate.subject.get_attributes_for_oid(oid)]
            for oid in _FIELDS
        )
        if len(name) != 1 or len(role) != 1 or len(formation) > 1:
            raise ValueError("it does not give one router's name and role")
        return cls(name[0], role[0], *formation)

    def subject(self) -> x509.Name:
        pairs = zip(_FIELDS, self, strict=True)
        return x509.Name([x509.NameAttribute(oid, value) for oid, value in pairs if value])

    def __str__(self) -> str:
        where = f" of formation {self.formation}" if self.formation else ""
        return f"{self.name} ({self.role}{where})"


@dataclass(frozen=True)
class Identity:
    authorities: list[x509.Certificate]
    certificate: x509.Certificate
    key: EllipticCurvePrivateKey

    def has_expired(self, certificate: x509.Certificate, clock: datetime) -> bool:
        """A train may boot in 1970, but it cannot be earlier than our own certificate's issue."""
        return certificate.not_valid_after_utc < max(clock, self.certificate.not_valid_before_utc)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_PEM_BYTES)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except ValueError:
        raise UserError(
            f"{path} is not a PEM certificate; `trainrouterctl cert` makes one"
        ) from None


def read_key(path: Path) -> EllipticCurvePrivateKey:
    try:
        key = load_pem_private_key(_read(path), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, EllipticCurvePrivateKey):
        raise UserError(f"{path} is not an unencrypted PEM key for ECDSA; name the .key file")
    return key


def load_identity(config: Config) -> Identity:
    """Read the files under [trust], and check that they are this router's and belong together."""
    assert config.trust
    setting = "ca"
    try:
        authorities = read_certificates(config.trust.ca)
        setting = "certificate"
        certificate = read_certificates(config.trust.certificate)[0]
        _check_issuer(certificate, authorities)
        _check_holder(certificate, config)
        setting = "key"
        key = read_key(config.trust.key)
        if key.public_key() != certificate.public_key():
            raise UserError("this is not the certificate's key; copy both from one issue")
    except UserError as error:
        raise SettingError(("trust", setting), str(error)) from None
    return Identity(authorities, certificate, key)


def _check_issuer(certificate: x509.Certificate, authorities: list[x509.Certificate]) -> None:
    for authority in authorities:
        try:
            return certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature):
            continue
    raise UserError("the CA in trust.ca did not issue it; issue it again from that CA")


def _check_holder(certificate: x509.Certificate, config: Config) -> None:
    formation = config.formation.name if config.formation else None
    expected = Holder(config.name, config.role, formation)
    try:
        holder = Holder.of(certificate)
    except ValueError as error:
        raise UserError(f"{error}; issue one with `trainrouterctl cert issue`") from None
    if holder != expected:
        raise UserError(f"it is for {holder}, but this file is for {expected}; make them agree")
