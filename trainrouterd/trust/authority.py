"""The operator's certificate authority: a folder with ca.crt and ca.key."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from trainrouterd.errors import UserError
from trainrouterd.trust.certificates import Holder, read_certificates, read_key


def create(folder: Path, name: str, days: int) -> list[Path]:
    """Make a CA. Return the paths of its certificate and key."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    certificate = _draft(subject, subject, key, days, is_ca=True).sign(key, hashes.SHA256())
    return _save(folder, "ca", certificate, key)


def issue(ca_folder: Path, holder: Holder, days: int, folder: Path) -> list[Path]:
    """Make a router's certificate and key. Return their paths."""
    if not (ca_folder / "ca.crt").exists():
        raise UserError(f"{ca_folder} holds no CA; make one with `trainrouterctl cert ca`")
    authority = read_certificates(ca_folder / "ca.crt")[0]
    signing_key = read_key(ca_folder / "ca.key")
    if signing_key.public_key() != authority.public_key():
        raise UserError(f"ca.key in {ca_folder} is not the key of ca.crt; restore the right one")
    key = ec.generate_private_key(ec.SECP256R1())
    draft = _draft(holder.subject(), authority.subject, key, days, is_ca=False)
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key())
    certificate = draft.add_extension(signer, critical=False).sign(signing_key, hashes.SHA256())
    return _save(folder, holder.name, certificate, key)


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    days: int,
    *,
    is_ca: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _save(
    folder: Path, stem: str, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey
) -> list[Path]:
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    files = {
        folder / f"{stem}.crt": (certificate.public_bytes(pem), 0o644),
        folder / f"{stem}.key": (secret, 0o600),
    }
    for path in files:
        if path.exists():
            raise UserError(f"{path} exists and is never overwritten; move it away first")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, (content, mode) in files.items():
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
    except OSError as error:
        raise UserError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return list(files)
