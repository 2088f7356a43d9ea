"""Stands in for DTLS, whose sizes vary by chance and whose timers follow the machine's clock.

It has the same flights, of the same sizes, and the same rules on who repeats what. Nothing is
proved or kept secret.
"""

import hashlib
from collections.abc import Mapping

from cryptography import x509

from trainrouterd.system.edges import random_bytes
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import Party, RefusedError

HELLO, COOKIE, HELLO_AGAIN, OFFER, ACCEPTANCE, FINISHED, MESSAGE, ALERT = range(8)
SIZES = 143, 44, 159, 800, 720, 75, 0, 0
NONCE_BYTES = 8
MESSAGE_AT = 37  # after a record's header and tag

Certificates = Mapping[str, x509.Certificate]


class Handshake:
    def __init__(
        self, certificates: Certificates, party: Party, nonce: bytes, awaited: int
    ) -> None:
        self._certificates, self._party, self._nonce = certificates, party, nonce
        self._calling, self._awaited, self._answered = awaited == COOKIE, awaited, b""
        self.flight: list[bytes] = []
        self.peer: Holder | None = None
        self.message: bytes | None = None

    def _speak(self, step: int, content: bytes = b"") -> list[bytes]:
        datagram = (bytes([step]) + self._nonce).ljust(MESSAGE_AT, b"\0") + content
        self.flight = [datagram.ljust(SIZES[step], b"\0")]
        return self.flight

    def receive(self, datagram: bytes) -> list[bytes]:
        if datagram and datagram == self._answered and not self._calling:
            return self.flight
        if datagram.startswith(bytes([ALERT]) + self._nonce):
            raise RefusedError("it turned our certificate down")
        if not datagram.startswith(bytes([self._awaited]) + self._nonce):
            return []
        step, content, self._answered = self._awaited, datagram[MESSAGE_AT:], datagram
        self._awaited = min(step + 2, MESSAGE)
        if step == MESSAGE:
            self.message = content
            return []
        if step in (OFFER, ACCEPTANCE):
            self.certificate = self._certificates[content.rstrip(b"\0").decode()]
        if step in (ACCEPTANCE, FINISHED):
            try:
                self.peer = self._party.holder_of(self.certificate)
            except RefusedError:
                self._speak(ALERT)
                raise
        name = Holder.of(self._party.identity.certificate).name
        return [] if step == FINISHED else self._speak(step + 1, name.encode())

    def say(self, message: bytes) -> list[bytes]:
        return self._speak(MESSAGE, message)

    def export(self, length: int) -> tuple[bytes, bytes]:
        material = hashlib.shake_128(self._nonce).digest(2 * length)
        callers, answerers = material[:length], material[length:]
        return (callers, answerers) if self._calling else (answerers, callers)


def call(certificates: Certificates, _: type, party: Party) -> Handshake:
    handshake = Handshake(certificates, party, random_bytes(NONCE_BYTES), COOKIE)
    handshake._speak(HELLO)
    return handshake


def answer(
    certificates: Certificates, _: type, party: Party, datagram: bytes, caller: bytes
) -> tuple[Handshake | None, list[bytes]]:
    handshake = Handshake(certificates, party, datagram[1 : 1 + NONCE_BYTES], HELLO_AGAIN)
    if datagram[:1] == bytes([HELLO]):
        return None, handshake._speak(COOKIE)
    flight = handshake.receive(datagram)
    return handshake if flight else None, flight
