"""A router's request for a certificate. It is an ordinary PKCS #10 one.

A request to renew also holds the old certificate, and the old key's signature of the new key. So
the CA need not trust whoever has carried it.
"""

from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from trainrouterd.trust.certificates import Holder, Identity
from trainrouterd.trust.pem import Request
from trainrouterd.trust.renewed import Pair
from trainrouterd.trust.stamps import ARC

OLD_CERTIFICATE, OLD_SIGNATURE = (x509.ObjectIdentifier(f"{ARC}.{n}") for n in (1, 2))
ROLES = "car", "wayside", "ground"


class Asked(NamedTuple):
    holder: Holder
    key: ec.EllipticCurvePublicKey
    renews: x509.Certificate | None


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def first(holder: Holder, key: ec.EllipticCurvePrivateKey) -> Request:
    return x509.CertificateSigningRequestBuilder(holder.subject()).sign(key, hashes.SHA256())


def renewal(old: Identity | Pair, key: ec.EllipticCurvePrivateKey) -> Request:
    draft = x509.CertificateSigningRequestBuilder(Holder.of(old.certificate).subject())
    proof = {
        OLD_CERTIFICATE: old.certificate.public_bytes(Encoding.DER),
        OLD_SIGNATURE: old.key.sign(_vouched(key.public_key()), ec.ECDSA(hashes.SHA256())),
    }
    for oid, value in proof.items():
        draft = draft.add_extension(x509.UnrecognizedExtension(oid, value), critical=False)
    return draft.sign(key, hashes.SHA256())


def _vouched(key: ec.EllipticCurvePublicKey) -> bytes:
    whole = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return b"trainrouterd renewal 1\0" + whole


def read(request: Request) -> Asked:
    """Raises ValueError. The caller must still judge the certificate that it renews."""
    try:
        return _read(request)
    except InvalidSignature:
        raise ValueError("the old certificate's key did not sign it") from None
    except (
        UnsupportedAlgorithm,
        TypeError,
        KeyError,
        x509.InvalidVersion,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
    ):
        raise ValueError("it is no request that a router makes") from None


def _read(request: Request) -> Asked:
    holder, key = Holder.of(request), request.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != ec.SECP256R1.name:
        raise ValueError("its key is not for ECDSA on P-256")
    if not request.is_signature_valid:
        raise ValueError("it has been changed since its key signed it")
    if holder.role not in ROLES or (holder.role == "car") != bool(holder.formation):
        raise ValueError(f"{holder} is no car of a formation, wayside router or ground router")
    proof = {each.oid: each.value.public_bytes() for each in request.extensions}
    if OLD_CERTIFICATE not in proof:
        return Asked(holder, key, None)
    old = x509.load_der_x509_certificate(proof[OLD_CERTIFICATE])
    if not isinstance(old_key := old.public_key(), ec.EllipticCurvePublicKey):
        raise InvalidSignature
    old_key.verify(proof[OLD_SIGNATURE], _vouched(key), ec.ECDSA(hashes.SHA256()))
    if Holder.of(old) != holder:
        raise ValueError(f"a renewal cannot change {Holder.of(old)} into {holder}")
    return Asked(holder, key, old)
