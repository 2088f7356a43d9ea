"""`trainrouterctl capture`."""

import json
import signal
import socket
import struct
import sys
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO

import click

from trainrouterd.api.client import checked, connected
from trainrouterd.cli.output import is_standard_output, writing
from trainrouterd.errors import UserError

PACKET, STATISTICS = 6, 5
_HEAD = struct.Struct("=II")
_MISSED = struct.Struct("=24xQ")


@click.command()
@click.option("-w", "-o", "--output", type=Path, metavar="FILE", help="Else standard output.")
@click.option("--port", "ports", multiple=True, help="local, low, high, a medium or a zone.")
@click.option("--zone", metavar="NAME", help="Only this zone's packets.")
@click.option("-c", "--count", type=click.IntRange(1), help="Stop after so many packets.")
@click.option("--seconds", type=click.FloatRange(0, 1e6), help="Stop after this long.")
@click.pass_obj
def capture(
    path: Path,
    output: Path | None,
    ports: tuple[str, ...],
    zone: str | None,
    count: int | None,
    seconds: float | None,
) -> None:
    """Write the packets that pass the router, unsealed, as pcapng. Ctrl-C ends it."""
    packets, missed = 0, 0
    if is_standard_output(output) and sys.stdout.isatty():
        raise click.UsageError("give -w FILE, or pipe it to `tcpdump -r -` or `wireshark -k -i -`")
    with (
        suppress(BrokenPipeError),
        ExitStack() as files,
        closing(_captured(path, ports, zone, seconds)) as blocks,
    ):
        file = None
        for kind, block in blocks:
            # Not before the daemon has answered, or a slip would cost the last capture.
            file = file or files.enter_context(writing(output, whole=False))
            file.write(block)
            file.flush()
            missed = _MISSED.unpack_from(block)[0] if kind == STATISTICS else missed
            if (packets := packets + (kind == PACKET)) == count:
                break
    click.echo(f"{packets} packets" + f", and {missed} missed" * bool(missed), err=True)


def _captured(
    path: Path, ports: tuple[str, ...], zone: str | None, seconds: float | None
) -> Generator[tuple[int, bytes], None, None]:
    with connected(path) as control, control.makefile("rb") as stream:
        request = {"follow": "capture", "ports": ports, "zone": zone}
        control.sendall(json.dumps(request).encode() + b"\n")
        answer = checked(json.loads(stream.readline()))
        if answer.get("zone") != zone:
            raise UserError("the daemon is of a release that knows no zones; restart it")
        control.settimeout(None)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):  # the daemon then finishes
            signal.signal(number, lambda *_: control.shutdown(socket.SHUT_WR))
        signal.setitimer(signal.ITIMER_REAL, seconds or 0)
        click.echo(f"capturing on {', '.join(answer['result'])}", err=True)
        try:
            yield from _blocks(stream)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)


def _blocks(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    while len(head := stream.read(_HEAD.size)) == _HEAD.size:
        kind, size = _HEAD.unpack(head)
        if len(block := head + stream.read(size - _HEAD.size)) == size:
            yield kind, block
