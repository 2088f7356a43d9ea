"""What a router has got over the air. It cannot write beside its config, so this is in its state.

Each is checked whenever it is read, so a damaged file is as good as none.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey

from trainrouterd.errors import UserError
from trainrouterd.system import disk
from trainrouterd.trust import pem
from trainrouterd.trust.pem import RevocationList
from trainrouterd.trust.revocations import Revocations

MAX_EARLIER = 2  # a car that stands by may be renewed again before it has made any link
MAX_RETIRED = 16


@dataclass(frozen=True)
class Pair:
    certificate: x509.Certificate
    key: EllipticCurvePrivateKey = field(compare=False)

    @property
    def fingerprint(self) -> str:
        return self.certificate.fingerprint(hashes.SHA256()).hex()


class Renewed:
    def __init__(self, state_dir: Path) -> None:
        folder = state_dir / "trust-1"
        self._pair, self._next_key = folder / "own.pem", folder / "next.key"
        self._earlier = [folder / f"earlier-{n + 1}.pem" for n in range(MAX_EARLIER)]
        self._lists, self._retired = folder / "revoked.crl", folder / "retired"

    def pair(self) -> Pair | None:
        return _pair_in(self._pair)

    def keep_pair(
        self,
        certificate: x509.Certificate,
        key: EllipticCurvePrivateKey,
        earlier: Sequence[Pair] = (),
        replaced: Sequence[Pair] = (),
    ) -> None:
        """Each pair is in one file, so that a power cut cannot part them.

        Of the pairs that it has `replaced`, those in `earlier` are kept to go back to.
        """
        for path, pair in reversed([*zip(self._earlier, earlier, strict=False)]):
            disk.replace(path, pem.text_of(pair.certificate, pair.key), mode=0o600)
        disk.replace(self._pair, pem.text_of(certificate, key))
        with suppress(UserError):  # the new pair is in place, and its date will mostly do
            self._retire(replaced)
        with suppress(OSError):
            self._next_key.unlink()

    def earlier(self) -> list[Pair]:
        """Those to go back to, if the new pair is refused."""
        return [pair for path in self._earlier if (pair := _pair_in(path))]

    def give_up(self, pairs: Sequence[Pair]) -> None:
        """A newer one has made a link."""
        self._retire(pairs)
        for path in self._earlier:
            if _pair_in(path) in pairs:
                with suppress(OSError):
                    path.unlink()

    def retired(self) -> list[str]:
        """The fingerprints of those that have been replaced. A CA's dates cannot be relied on."""
        return _read(self._retired).decode(errors="replace").split()

    def _retire(self, pairs: Sequence[Pair]) -> None:
        retired = [*dict.fromkeys([*(pair.fingerprint for pair in pairs), *self.retired()])]
        if pairs:
            disk.replace(self._retired, "\n".join(retired[:MAX_RETIRED]).encode())

    def next_key(self) -> EllipticCurvePrivateKey | None:
        return pem.key_in(_read(self._next_key))

    def keep_next_key(self, key: EllipticCurvePrivateKey) -> None:
        disk.replace(self._next_key, pem.text_of(key), mode=0o600)

    def revocations(self, authorities: Sequence[x509.Certificate]) -> Revocations:
        try:
            signers, _, lists = pem.bundle_in(_read(self._lists), self._lists)
        except UserError:
            return Revocations()
        return Revocations().adding(lists, [*authorities, *signers])

    def add_revocations(self, in_force: Revocations) -> None:
        """A disk that was mounted late may hold more than we have read."""
        signers = [each.signer for each in in_force.lists]
        lists = self.revocations(signers).adding((e.signed for e in in_force.lists), signers).lists
        self.keep_lists([each.signed for each in lists], {each.signer for each in lists})

    def keep_lists(
        self, lists: Iterable[RevocationList], signers: Iterable[x509.Certificate] = ()
    ) -> None:
        """With their signers, they can still be checked once those have left trust.ca."""
        text = b"".join(sorted([*map(pem.text_of, lists), *map(pem.text_of, signers)]))
        if text != _read(self._lists):
            disk.replace(self._lists, text)


def _pair_in(path: Path) -> Pair | None:
    with suppress(ValueError, x509.InvalidVersion):
        if key := pem.key_in(data := _read(path)):
            return Pair(x509.load_pem_x509_certificate(data), key)
    return None


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
