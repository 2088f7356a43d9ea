"""The TLS 1.3 handshake that opens a connection, so that a firewall sees what it expects.

It proves nothing, and its keys are never used. The datagrams that follow are sealed already, and
their own handshake checks the certificates. So ours is a throwaway, which names no router.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL

HEADER_BYTES = 5
HANDSHAKE_RECORDS = range(20, 24)
MAX_BYTES = 1 << 14  # of all that the other end says
PROTOCOLS = [b"h2", b"http/1.1"]


@cache
def _context(is_server: bool) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_3_VERSION)
    if not is_server:
        context.set_alpn_protos(PROTOCOLS)
        return context
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    years = datetime(2020, 1, 1, tzinfo=UTC), datetime(2120, 1, 1, tzinfo=UTC)
    draft = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *years
    )
    context.use_certificate(draft.sign(key, hashes.SHA256()))
    context.use_privatekey(key)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    return context


async def call(tcp: socket.socket, host_name: str | None) -> None:
    """Raises `OSError`."""
    tls = SSL.Connection(_context(is_server=False))
    tls.set_connect_state()
    if host_name:
        tls.set_tlsext_host_name(host_name.removesuffix(".").encode())
    await _shake(tcp, tls, lambda: asyncio.sleep(0))
    await asyncio.get_running_loop().sock_sendall(tcp, _output(tls))


async def answer(tcp: socket.socket, turn: Callable[[], Awaitable[None]]) -> None:
    """Raises `OSError`. What TLS would say last, its tickets, is not sent."""
    tls = SSL.Connection(_context(is_server=True))
    tls.set_accept_state()
    await _shake(tcp, tls, turn)


async def _shake(
    tcp: socket.socket, tls: SSL.Connection, turn: Callable[[], Awaitable[None]]
) -> None:
    """It reads whole records and no further, since datagrams may follow the last at once."""
    left = MAX_BYTES
    while not _advance(tls):
        if output := _output(tls):
            await asyncio.get_running_loop().sock_sendall(tcp, output)
        header = await _read(tcp, HEADER_BYTES)
        size = int.from_bytes(header[3:])
        if header[0] not in HANDSHAKE_RECORDS or (left := left - HEADER_BYTES - size) < 0:
            raise ConnectionError("it does not speak TLS")
        tls.bio_write(header + await _read(tcp, size))
        await turn()


def _advance(tls: SSL.Connection) -> bool:
    try:
        tls.do_handshake()
    except SSL.WantReadError:
        return False
    except SSL.Error:
        raise ConnectionError("its TLS handshake failed") from None
    return True


def _output(tls: SSL.Connection) -> bytes:
    try:
        return tls.bio_read(MAX_BYTES)
    except SSL.WantReadError:
        return b""


async def _read(tcp: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := await asyncio.get_running_loop().sock_recv(tcp, size - len(data))):
            raise ConnectionError("it closed the connection")
        data += more
    return data
