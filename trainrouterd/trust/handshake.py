"""A DTLS 1.2 handshake over memory buffers. It takes datagrams and gives datagrams.

Both ends show a certificate. Afterwards each may send one message under DTLS, and both export the
fast path's secrets (RFC 5705).

OpenSSL times its retransmissions by the wall clock, so we do not wait for them. The caller resends
`flight` on its own timer, and the other end answers a repeated datagram with its own last flight.
"""

import hmac
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import filterfalse
from typing import Self

from cryptography import x509
from OpenSSL import SSL, crypto

from trainrouterd.system.edges import edge, random_bytes
from trainrouterd.trust.certificates import Holder, Identity, is_revoked

DATAGRAM_BYTES = 1200
MAX_TURNED_AWAY = 1000
CIPHER = b"ECDHE-ECDSA-AES256-GCM-SHA384"
EXPORT_LABEL = b"EXPORTER-trainrouterd-link-1"

DTLS_1_2 = 0xFEFD
NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME: `Identity.has_expired` judges instead
NO_AUTO_CHAIN = 0x8  # SSL_MODE_NO_AUTO_CHAIN: the peer has the CA already
HANDSHAKE, CLIENT_HELLO = 22, 1  # the types of a record, and of its message
_RECORD = struct.Struct("!11xH")  # a DTLS record's header ends with its length


class RefusedError(Exception):
    """The handshake has failed for good."""


class _BeforeOursError(RefusedError):
    """By our clock the peer's certificate is good, but it ends before our own begins."""


class Party:
    """What all of one router's handshakes share."""

    def __init__(
        self, identity: Identity, clock: Callable[[], datetime] = lambda: datetime.now(UTC)
    ) -> None:
        self._clock = clock
        self._cookie_key = random_bytes(32)
        self.on_verdict: Callable[[x509.Certificate, bool], None] = lambda ours, accepted: None
        """Told when a peer accepts our certificate, or a handshake fails because of it."""
        self.turned_away: set[Holder] = set()
        """Peers that have shown a revoked certificate. They have proved that they hold its key."""
        self.take(identity)

    def take(self, identity: Identity) -> None:
        """For handshakes from now on."""
        self.identity = identity
        self.context = context = SSL.Context(SSL.DTLS_METHOD)
        context.set_min_proto_version(DTLS_1_2)
        context.set_max_proto_version(DTLS_1_2)
        context.set_cipher_list(CIPHER)
        context.set_options(SSL.OP_NO_QUERY_MTU | SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION)
        context.set_mode(NO_AUTO_CHAIN)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.use_certificate(identity.certificate)
        context.use_privatekey(identity.key)
        store = context.get_cert_store()
        assert store
        for authority in identity.authorities:
            store.add_cert(crypto.X509.from_cryptography(authority))
        store.set_flags(NO_CHECK_TIME)
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)
        context.set_cookie_generate_callback(self._cookie)
        context.set_cookie_verify_callback(
            lambda connection, cookie: hmac.compare_digest(cookie, self._cookie(connection))
        )

    def _cookie(self, connection: SSL.Connection) -> bytes:
        return hmac.digest(self._cookie_key, connection.get_app_data(), "sha256")[:16]

    def holder_of(self, certificate: x509.Certificate) -> Holder:
        """OpenSSL has verified its chain."""
        try:
            holder = Holder.of(certificate)
        except ValueError as error:
            raise RefusedError(f"its certificate is not a router's: {error}") from None
        if is_revoked(certificate, self.identity.revocations):
            if len(self.turned_away) < MAX_TURNED_AWAY:
                self.turned_away.add(holder)
            raise RefusedError(f"the certificate of {holder} has been revoked")
        if self.identity.has_expired(certificate, now := self._clock()):
            ended = certificate.not_valid_after_utc
            reason = f"the certificate of {holder} expired on {ended:%F}; issue a new one"
            if ended < now:
                raise RefusedError(reason)
            begins = self.identity.certificate.not_valid_before_utc
            raise _BeforeOursError(f"{reason}, unless ours is wrong to begin on {begins:%F}")
        self.turned_away.discard(holder)
        return holder


class Handshake:
    def __init__(self, party: Party, *, calling: bool) -> None:
        self._party, self._identity = party, party.identity
        self._calling = calling
        self._connection = SSL.Connection(party.context)
        self._connection.set_ciphertext_mtu(DATAGRAM_BYTES)
        self._answered = b""
        self.flight: list[bytes] = []
        """What we last had to say."""
        self.peer: Holder | None = None
        """Known once the handshake is complete."""
        self.message: bytes | None = None
        """The peer's one message."""

    @classmethod
    @edge
    def call(cls, party: Party) -> Self:
        """Begin. The first datagrams are in `flight`."""
        handshake = cls(party, calling=True)
        handshake._connection.set_connect_state()
        handshake._advance()
        return handshake

    @classmethod
    @edge
    def answer(
        cls, party: Party, datagram: bytes, caller: bytes
    ) -> tuple[Self | None, list[bytes]]:
        """Take a stranger's datagram. There is a handshake to keep only once it returns a cookie.

        `caller` is whatever tells this stranger's address from all others.
        """
        handshake = cls(party, calling=False)
        connection = handshake._connection
        connection.set_app_data(caller)
        connection.set_accept_state()
        try:
            connection.bio_write(datagram)
            connection.DTLSv1_listen()
        except SSL.Error:
            return None, [reply for reply in handshake._output() if len(reply) <= len(datagram)]
        connection.set_ciphertext_mtu(DATAGRAM_BYTES)  # listening has cleared it
        handshake._answered = datagram
        return handshake, handshake._advance()

    def receive(self, datagram: bytes) -> list[bytes]:
        """Return what to send. After a `RefusedError`, `flight` holds an alert for the peer."""
        if not datagram:
            return []
        if datagram == self._answered and not self._calling:
            return self.flight
        self._connection.bio_write(datagram)
        unread = self.message is None
        output = self._advance()
        if output or (unread and self.message is not None):
            self._answered = datagram
        return output

    @property
    def certificate(self) -> x509.Certificate:
        """The peer's."""
        certificate = self._connection.get_peer_certificate(as_cryptography=True)
        assert certificate
        return certificate

    def say(self, message: bytes) -> list[bytes]:
        self._connection.send(message)
        self.flight = self._output()
        return self.flight

    def export(self, length: int) -> tuple[bytes, bytes]:
        """A secret for sending and one for receiving."""
        material = self._connection.export_keying_material(EXPORT_LABEL, 2 * length)
        callers, answerers = material[:length], material[length:]
        return (callers, answerers) if self._calling else (answerers, callers)

    def _advance(self) -> list[bytes]:
        try:
            with suppress(SSL.WantReadError):
                if not self.peer:
                    self._connection.do_handshake()
                    self.peer = self._party.holder_of(self.certificate)
                message = self._connection.recv(DATAGRAM_BYTES)
                if not self.message:
                    self.message = message
                    self._party.on_verdict(self._identity.certificate, True)
        except SSL.Error as error:
            self.flight = self._output()
            if _turns_us_down(error):
                self._party.on_verdict(self._identity.certificate, False)
            raise RefusedError(self._identity.fault or _explain(error)) from None
        except RefusedError as error:
            self._connection.shutdown()
            self.flight = self._output()
            if isinstance(error, _BeforeOursError):
                self._party.on_verdict(self._identity.certificate, False)
            raise
        output = self._output()
        self.flight = output or self.flight
        return output

    def _output(self) -> list[bytes]:
        """The memory buffer runs datagrams together, so pack its records afresh."""
        stream = b""
        with suppress(SSL.WantReadError):
            stream = self._connection.bio_read(1 << 16)
        datagrams: list[bytes] = []
        records = list(_records(stream))
        # OpenSSL may have repeated an outdated hello first, and a listener would read only that.
        for record in [*filterfalse(_is_hello, records[:-1]), *records[-1:]]:
            if datagrams and len(datagrams[-1]) + len(record) <= DATAGRAM_BYTES:
                datagrams[-1] += record
            else:
                datagrams.append(record)
        return datagrams


def _records(stream: bytes) -> Iterator[bytes]:
    while stream:
        length = _RECORD.size + _RECORD.unpack_from(stream)[0]
        yield stream[:length]
        stream = stream[length:]


def _is_hello(record: bytes) -> bool:
    is_plain_handshake = record[0] == HANDSHAKE and record[3:5] == bytes(2)  # of epoch 0
    return is_plain_handshake and record[_RECORD.size] == CLIENT_HELLO


def _turns_us_down(error: SSL.Error) -> bool:
    alerts = "unknown ca", "decrypt error"
    return isinstance(error, SSL.ZeroReturnError) or any(each in str(error) for each in alerts)


def _explain(error: SSL.Error) -> str:
    text = str(error)
    if isinstance(error, SSL.ZeroReturnError):
        return "it turned our certificate down; has ours expired, or been revoked? Its log says why"
    if "certificate verify failed" in text:
        return "its certificate is not from our CA; give both routers the same trust.ca"
    if _turns_us_down(error):
        return "it does not trust our CA; give both routers the same trust.ca"
    return f"DTLS failed: {text}"
