"""Puts a router's enrolments and the revocations of its name in order, with no router's clock.

- A certificate has the stamp of its box's enrolment. A renewal hands that on, even to a new CA.
- An entry that revokes a name has a stamp too, and covers every certificate with a lower one.
- A stamp is the CA's time in milliseconds, raised past every stamp that it knows for that name. So
  the order holds within one CA whatever its clock does, and between two CAs if theirs are right.
- Certificates of releases before 0.3.0 have none, which counts as 0.
"""

import struct
from contextlib import suppress
from typing import NamedTuple

from cryptography import x509

ARC = "2.25.29100619135878413762212350289918844550"  # a UUID, which needs no registry (X.667)
OID = x509.ObjectIdentifier(f"{ARC}.3")
VERSION, OCTET_STRING = 1, 4
MAX_STAMP = (1 << 53) - 1
_HEAD = struct.Struct("!BBBQ")  # DER's type and length, our version, the stamp; then the name


class Mark(NamedTuple):
    name: str
    stamp: int

    def extension(self) -> x509.UnrecognizedExtension:
        """A name has at most 64 bytes, so DER's length fits in one."""
        name = self.name.encode()
        head = _HEAD.pack(OCTET_STRING, _HEAD.size - 2 + len(name), VERSION, self.stamp)
        return x509.UnrecognizedExtension(OID, head + name)


def mark_in(value: bytes) -> Mark | None:
    with suppress(struct.error, ValueError):
        kind, length, version, stamp = _HEAD.unpack_from(value)
        if (kind, length, version) == (OCTET_STRING, len(value) - 2, VERSION):
            return Mark(value[_HEAD.size :].decode(), min(stamp, MAX_STAMP))
    return None


def mark_of(thing: x509.Certificate | x509.RevokedCertificate) -> Mark | None:
    with suppress(
        ValueError, x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType
    ):
        return mark_in(thing.extensions.get_extension_for_oid(OID).value.public_bytes())
    return None


def enrolment_of(certificate: x509.Certificate) -> int:
    return mark.stamp if (mark := mark_of(certificate)) else 0
