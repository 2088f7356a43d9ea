import asyncio
import socket
from functools import partial

from tests.position.lines import degrees, line, segment
from tests.system.sockets import HERE, run_in, until
from trainrouterd.config.values import socket_address
from trainrouterd.position import sources
from trainrouterd.position.track import Track, point_at

FIX = b"$GPGLL,3540.8740,N,13946.0260,E,235959.00,A,A*6C"


def test_a_flood_does_not_keep_the_receivers_fix_waiting(loopback):
    async def work():
        before = []
        chunks = partial(sources.from_udp, socket_address(f"{HERE}:10110"))
        source = sources.Source("udp", "", chunks, lambda *_: before.append(source.unreadable))
        running = asyncio.create_task(source.run())
        with socket.socket(type=socket.SOCK_DGRAM) as noise, socket.socket(type=noise.type) as gps:
            noise.bind(("127.0.0.2", 0))
            while source.problem:
                noise.sendto(b"\n", (HERE, 10110))
                await asyncio.sleep(0.01)
            for _ in range(60):
                noise.sendto(b"junk\n" * 100, (HERE, 10110))
            gps.sendto(FIX, (HERE, 10110))
            await until(lambda: before)
        running.cancel()
        return before[0]

    assert run_in(loopback, work) <= 300


def test_a_finely_drawn_line_makes_a_fix_no_dearer(tmp_path, monkeypatch):
    track = line(tmp_path, segment(*(n / 50 for n in range(20_001)))).track
    tried, foot = [], Track._foot
    monkeypatch.setattr(Track, "_foot", lambda *given: tried.append(1) or foot(*given))
    [found] = track.feet(point_at(*degrees(200, 3)), 50)
    assert [round(each, 2) for each in (track.length_m, *found)] == [400, 3, 200]
    assert len(tried) < 250
