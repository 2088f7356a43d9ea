"""The revocation lists in force. Their dates are not used.

- A list is given up only for one that has all its entries. So a CA has several in force if its
  folder was restored from a backup, until `cert merge` joins them.
- An entry may revoke a name, whichever CA has issued its certificates: see `stamps`. It has a
  random serial number like any other, which is all that an earlier release sees of it.
- A CA's lists stay in force when it leaves trust.ca, but no longer travel.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from trainrouterd.trust.pem import RevocationList
from trainrouterd.trust.stamps import Mark, mark_of

MAX_NUMBER = (1 << 53) - 1


def id_of(key: PublicKeyTypes) -> str:
    whole = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return sha256(whole).hexdigest()[:16]


def number_of(listed: RevocationList) -> int:
    """The first release wrote none. But a list only grows, so its length serves as well."""
    with suppress(x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        given = listed.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
        return min(given, MAX_NUMBER)
    return len(listed)


def signer_of(
    listed: RevocationList, authorities: Sequence[x509.Certificate]
) -> x509.Certificate | None:
    for authority in authorities:
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            key = authority.public_key()
            if isinstance(key, EllipticCurvePublicKey) and listed.is_signature_valid(key):
                return authority
    return None


@dataclass(frozen=True)
class Listed:
    """A list whose signature has been checked. Two that say the same are equal."""

    ca: str
    """The id of its signer's key."""
    number: int
    entries: Mapping[int, Mark | None] = field(hash=False)
    """By serial number. A mark with no stamp only says whose certificate it is."""
    signed: RevocationList = field(compare=False)
    signer: x509.Certificate = field(compare=False)

    @classmethod
    def of(cls, signed: RevocationList, authorities: Sequence[x509.Certificate]) -> "Listed | None":
        if not (signer := signer_of(signed, authorities)):
            return None
        entries = {entry.serial_number: mark_of(entry) for entry in signed}
        return cls(id_of(signer.public_key()), number_of(signed), entries, signed, signer)

    def outdates(self, other: "Listed") -> bool:
        is_later = self.ca == other.ca and self.number >= other.number
        return is_later and self.entries.keys() >= other.entries.keys()


@dataclass(frozen=True)
class Revocations:
    lists: frozenset[Listed] = frozenset()

    def adding(
        self, others: Iterable[RevocationList], authorities: Sequence[x509.Certificate]
    ) -> "Revocations":
        """Those that none of these CAs has signed are left out."""
        lists = self.lists
        for signed in others:
            if any(signed == each.signed for each in lists):
                continue
            new = Listed.of(signed, authorities)
            if new and not any(each.outdates(new) for each in lists):
                lists = frozenset(each for each in lists if not new.outdates(each)) | {new}
        return self if lists is self.lists else Revocations(lists)

    def of(self, ca: str) -> list[Listed]:
        """The highest number first."""
        own = (each for each in self.lists if each.ca == ca)
        return sorted(own, key=lambda each: (each.number, each.signed.signature), reverse=True)

    def entries_of(self, ca: str) -> dict[int, Mark | None]:
        return {serial: mark for each in self.of(ca) for serial, mark in each.entries.items()}

    @cached_property
    def serials(self) -> frozenset[int]:
        """Of certificates. They are random, so those of two CAs never clash."""
        entries = (entry for each in self.lists for entry in each.entries.items())
        return frozenset(serial for serial, mark in entries if not (mark and mark.stamp))

    @cached_property
    def names(self) -> dict[str, int]:
        """The highest stamp of each name that has been revoked."""
        marks = (mark for each in self.lists for mark in each.entries.values())
        return dict(sorted(mark for mark in marks if mark and mark.stamp))

    @cached_property
    def digests(self) -> dict[str, str]:
        """For each CA. They tell apart two routers' lists that have the same number."""
        entries = {ca: sorted(self.entries_of(ca)) for ca in {each.ca for each in self.lists}}
        return {ca: sha256(str(each).encode()).hexdigest()[:8] for ca, each in entries.items()}

    def cover(self, name: str, serial: int, enrolment: int) -> bool:
        return serial in self.serials or enrolment < self.names.get(name, 0)
