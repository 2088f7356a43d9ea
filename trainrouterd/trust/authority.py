"""The operator's certificate authority: a folder with ca.crt and ca.key.

It keeps a copy of each certificate that it issues or renews, as issued/NAME/SERIAL.crt. That record
may have gaps, so to revoke a router is to revoke its name. The serial numbers that it knows go in
the list as well, for routers of earlier releases.
"""

import os
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from trainrouterd.errors import UserError
from trainrouterd.trust import pem, requests, revocations
from trainrouterd.trust.certificates import (
    CLOCK_SLACK,
    Holder,
    Identity,
    is_revoked,
    issuer_of,
    label_of,
    life_of,
    name_in,
    read_certificates,
    read_key,
    read_lists,
)
from trainrouterd.trust.renewed import Pair
from trainrouterd.trust.revocations import Revocations
from trainrouterd.trust.stamps import Mark, enrolment_of, mark_of


def create(folder: Path, name: str, days: int) -> list[Path]:
    """Make a CA. Return the paths of its certificate and key."""
    key, subject = requests.new_key(), x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    draft = _draft(subject, subject, key.public_key(), days, is_ca=True)
    return _save_pair(folder, "ca", draft.sign(key, hashes.SHA256()), key)


def stand_in(holder: Holder, fault: str) -> Identity:
    """For a car that has no usable certificate. It trusts nobody, and nobody trusts it."""
    key, subject = requests.new_key(), holder.subject()
    draft = _draft(subject, subject, key.public_key(), days=0, is_ca=False)
    certificate = draft.sign(key, hashes.SHA256())
    return Identity([], certificate, key, pairs=(Pair(certificate, key),), fault=fault)


def issue(ca_folder: Path, holder: Holder, days: int, folder: Path) -> list[Path]:
    """Make a router's certificate and key. Return their paths."""
    authority, key = Authority(ca_folder), requests.new_key()
    certificate = authority.certify(
        holder, key.public_key(), days, authority.enrolment(holder.name)
    )
    paths = _save_pair(folder, holder.name, certificate, key)
    authority.record(certificate)
    return paths


def revoke(ca_folder: Path, which: Path | str) -> Path:
    """Add one certificate to the CA's list, or a router's name. Return the list's path."""
    authority = Authority(ca_folder)
    return (authority.revoke_name(which) if isinstance(which, str) else authority.revoke(which))[0]


class Authority:
    """With `old_folder`, the fleet is moving here from that CA, and the two act as one."""

    def __init__(self, folder: Path, old_folder: Path | None = None) -> None:
        if not (folder / "ca.crt").exists():
            raise UserError(f"{folder} holds no CA; make one with `trainrouterctl cert ca`")
        self._folder, self._list_path = folder, folder / "ca.crl"
        self._own, self._key = read_certificates(folder / "ca.crt")[0], read_key(folder / "ca.key")
        if self._key.public_key() != self._own.public_key():
            raise UserError(f"ca.key in {folder} is not the key of ca.crt; restore the right one")
        self._lists = read_lists(self._list_path, [self._own]) if self._list_path.exists() else []
        self._both: list[Authority] = [self, *([Authority(old_folder)] if old_folder else [])]
        if any(old._own == self._own for old in self._both[1:]):
            raise UserError(f"{old_folder} holds the same CA as {folder}; leave out --old-ca")
        self._revoked = self._revocations()

    def __str__(self) -> str:
        return label_of(self._own)

    def _revocations(self) -> Revocations:
        lists = [listed for each in self._both for listed in each._lists]
        return Revocations().adding(lists, [each._own for each in self._both])

    def doubt_of_clock(self) -> str | None:
        now, own = datetime.now(UTC), self._own
        if own.not_valid_before_utc - CLOCK_SLACK <= now <= own.not_valid_after_utc:
            return None
        return f"this machine's clock says {now:%F}, but the CA is {life_of(own)}; is it right?"

    def has_issued(self, certificate: x509.Certificate) -> bool:
        signers = [each._own for each in self._both]
        return certificate not in signers and bool(issuer_of(certificate, signers))

    def stands_by(self, certificate: x509.Certificate) -> bool:
        """One that has expired still says who its holder is."""
        return self.has_issued(certificate) and not is_revoked(certificate, self._revoked)

    def known_of(self, name: str) -> list[x509.Certificate]:
        """Among them may be those of a CA that the router has moved from, or to."""
        found = set()
        for folder in (each._folder for each in self._both):
            found |= {read_certificates(p)[0] for p in (folder / "issued" / name).glob("*.crt")}
            if (beside := folder / f"{name}.crt").exists():
                found |= set(filter(self.has_issued, read_certificates(beside)[:1]))
        return list(found)

    def enrolment(self, name: str) -> int:
        """The stamp for a box that is enrolled now."""
        return max(_now_ms(), self._revoked.names.get(name, 0))

    def certify(
        self, holder: Holder, key: ec.EllipticCurvePublicKey, days: int, enrolment: int
    ) -> x509.Certificate:
        draft = _draft(holder.subject(), self._own.subject, key, days, is_ca=False)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        for extension in (signer, Mark(holder.name, enrolment).extension()):
            draft = draft.add_extension(extension, critical=False)
        return draft.sign(self._key, hashes.SHA256())

    def record(self, certificate: x509.Certificate) -> None:
        folder = self._folder / "issued" / Holder.of(certificate).name
        if not (path := folder / f"{certificate.serial_number:x}.crt").exists():
            save({path: (pem.text_of(certificate), 0o644)})

    # Signing

    def sign(
        self, asked: requests.Asked, days: int, *, enrols: bool, unrecorded: bool = False
    ) -> x509.Certificate:
        """Raises ValueError with the reason for a refusal. A repeat gives the same certificate."""
        holder, key, renews = asked
        known, now = self.known_of(holder.name), datetime.now(UTC)
        if renews:
            self._check_renewed(renews)
            judges = [each for each in self._both if each is self or issuer_of(renews, [each._own])]
            if not unrecorded and any(each._has_revoked_all(known) for each in judges):
                raise ValueError(
                    "every other certificate that it had from this CA is revoked; shut it out"
                    f" with `cert revoke {holder.name}`, or add --unrecorded if it is to stay"
                )
        if any(each.public_key() == key for each in known if is_revoked(each, self._revoked)):
            raise ValueError("a certificate for this key has been revoked; make a new key")
        good = [e for e in known if self.stands_by(e) and e.not_valid_after_utc > now]
        repeats = [each for each in good if each.public_key() == key and Holder.of(each) == holder]
        not_before = (renews or self._own).not_valid_before_utc - CLOCK_SLACK
        for each in repeats:  # but not one that was signed while the clock was wrong
            if issuer_of(each, [self._own]) and not_before <= each.not_valid_before_utc <= now:
                return each
        if not renews and good and not repeats:
            raise ValueError("that name has a certificate; revoke it first, if the box is replaced")
        if not renews and not repeats and not enrols:
            raise ValueError("it is a new router; if you expect it, add --new")
        enrolment = enrolment_of(renews) if renews else self.enrolment(holder.name)
        certificate = self.certify(holder, key, days, enrolment)
        for each in filter(None, (renews, certificate)):
            self.record(each)
        for old in self._both[1:]:
            with suppress(UserError):  # it may be on a medium that cannot be written
                old.record(certificate)
        return certificate

    def _check_renewed(self, renews: x509.Certificate) -> None:
        if is_revoked(renews, self._revoked):
            raise ValueError("the certificate that it renews has been revoked")
        if not self.has_issued(renews):
            raise ValueError(
                "the certificate that it renews is from another CA; name that with --old-ca"
            )

    def _has_revoked_all(self, known: list[x509.Certificate]) -> bool:
        """Release 0.2.0 revoked a name by listing those of its certificates that one CA knew of."""
        ours = {each.serial_number for each in known if issuer_of(each, [self._own])}
        return bool(ours) and ours <= self._unmarked

    @cached_property
    def _unmarked(self) -> set[int]:
        return {e.serial_number for each in self._lists for e in _entries(each) if not mark_of(e)}

    # Revoking. Each gives the paths of the lists that it has written.

    def revoke(self, path: Path) -> list[Path]:
        """Only the certificate in that file."""
        if not self.has_issued(certificate := read_certificates(path)[0]):
            raise UserError(f"{path} is not a router's certificate from this CA")
        return self._add({certificate.serial_number: Mark(name_in(certificate), 0)})

    def revoke_name(self, name: str, *, unrecorded: bool = False) -> list[Path]:
        """Every certificate that the name has had so far, from any CA."""
        if not (known := self.known_of(name)) and not unrecorded:
            raise UserError(
                f"{self._folder} has no certificate of {name}; if the name is right, add"
                " --unrecorded, or name the CA that issued it with --old-ca"
            )
        stamp = 1 + max([self.enrolment(name), *map(enrolment_of, known)])
        entries = {each.serial_number: Mark(name, 0) for each in known}
        return self._add(entries | {x509.random_serial_number(): Mark(name, stamp)})

    def merge(self, lists: Iterable[pem.RevocationList]) -> list[Path]:
        """Take back what this folder has forgotten. Another CA's lists are passed over."""
        if not (ours := [each for each in lists if revocations.signer_of(each, [self._own])]):
            raise UserError(f"the CA in {self._folder} has signed none of these revocation lists")
        self._lists += ours
        return self._add({})

    def _add(self, marks: dict[int, Mark]) -> list[Path]:
        now = datetime.now(UTC)
        entries = [_entry(serial, now, mark) for serial, mark in marks.items()]
        paths = [each._write_list(entries) for each in self._both]
        self._revoked = self._revocations()
        return paths

    def _write_list(self, more: Sequence[x509.RevokedCertificate]) -> Path:
        now = datetime.now(UTC)
        earlier = [entry for each in self._lists for entry in _entries(each)]
        entries = {entry.serial_number: entry for entry in (*more, *earlier)}
        ahead = max([0, *(revocations.number_of(each) - len(each) for each in self._lists)])
        draft = x509.CertificateRevocationListBuilder(
            self._own.subject, now, max(now, self._own.not_valid_after_utc), [], [*entries.values()]
        ).add_extension(x509.CRLNumber(len(entries) + ahead), critical=False)
        self._lists = [draft.sign(self._key, hashes.SHA256())]
        try:
            real = self._list_path.resolve()
            (new := real.with_suffix(".new")).write_bytes(pem.text_of(*self._lists))
            if real.exists():
                shutil.copymode(real, new)
            new.replace(real)
        except OSError as error:
            raise UserError(f"cannot write {self._list_path}: {error.strerror}") from None
        return self._list_path


def _entry(serial: int, at: datetime, mark: Mark) -> x509.RevokedCertificate:
    draft = x509.RevokedCertificateBuilder(serial, at)
    return draft.add_extension(mark.extension(), critical=False).build()


def _entries(listed: pem.RevocationList) -> list[x509.RevokedCertificate]:
    """The first release's list has no extension. Each of its entries was meant for one file."""
    if listed.extensions:
        return [*listed]
    return [
        e if mark_of(e) else _entry(e.serial_number, e.revocation_date_utc, Mark("", 0))
        for e in listed
    ]


def _now_ms() -> int:
    return int(1000 * datetime.now(UTC).timestamp())


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    days: int,
    *,
    is_ca: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _save_pair(
    folder: Path, stem: str, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey
) -> list[Path]:
    files = {
        folder / f"{stem}.crt": (pem.text_of(certificate), 0o644),
        folder / f"{stem}.key": (pem.text_of(key), 0o600),
    }
    save(files)
    return list(files)


def save(files: dict[Path, tuple[bytes, int]]) -> None:
    """Each has its content and its mode."""
    for path in files:
        if path.exists():
            raise UserError(f"{path} exists and is never overwritten; move it away first")
    for path, (content, mode) in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
        except OSError as error:
            raise UserError(f"cannot write {error.filename or path}: {error.strerror}") from None
