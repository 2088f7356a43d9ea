"""What ModemManager, a WLAN card and a stranger at a TCP port say."""

import asyncio
import json
import socket

from OpenSSL import SSL
from pydantic import TypeAdapter

from tests.fuzz.target import Target
from tests.modems import samples
from trainrouterd.modems import readings, wlan
from trainrouterd.ritp.media.signal import Signal
from trainrouterd.ritp.media.tcp import tls

SIGNAL = TypeAdapter(Signal)


def _passes_the_wire(signal):
    """Or a report or a status that had it would be refused whole."""
    assert signal is None or SIGNAL.validate_json(SIGNAL.dump_json(signal)) == signal


def modem_properties(spaces):
    def as_from_the_bus(pairs):
        return {k: tuple(v) if isinstance(v, list) else v for k, v in pairs}

    def feed(data):
        try:
            interfaces = json.loads(data, object_pairs_hook=as_from_the_bus)
        except (ValueError, RecursionError):
            return
        if isinstance(interfaces, dict):
            readings.bearer_paths(interfaces)
            modem = readings.read("/m", interfaces, interfaces, samples.LOCATION)
            _passes_the_wire(modem.signal)

    seed = samples.interfaces(Lte={"rsrp": -90.0, "snr": 3.0}) | samples.BEARERS
    return Target([json.dumps(seed).encode()], feed, is_text=True)


def wlan_answers(spaces):
    seed = samples.CARD + samples.ACCESS_POINT[4:]
    return Target([seed], lambda data: _passes_the_wire(wlan.read(data, [data])), (OSError,))


def tls_hellos(spaces):
    client = SSL.Connection(SSL.Context(SSL.TLS_METHOD))
    client.set_connect_state()
    assert not tls._advance(client)

    async def answer(data):
        near, far = socket.socketpair()
        with near, far:
            far.setblocking(False)
            near.send(data[:50_000])
            near.shutdown(socket.SHUT_WR)
            await tls.answer(far, lambda: asyncio.sleep(0))

    def feed(data):
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(None)
        try:
            asyncio.run(answer(data))
        except ConnectionError as error:
            if "closed" not in str(error):  # which is as far as one flight can get
                raise
        finally:
            asyncio._set_running_loop(outer)

    return Target([tls._output(client)], feed, (OSError,))


# Each with its inputs in a thousand
TARGETS = {modem_properties: 5, wlan_answers: 3, tls_hellos: 1}
