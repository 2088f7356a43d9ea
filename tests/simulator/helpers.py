"""Traffic for a simulation, and what became of it. A *way* is a sender and a receiver."""

from statistics import fmean

from netlab.traffic.workloads import Flow
from tests.lab.helpers import links
from tests.lab.loads import shares

UP, DOWN = ("a1-pc", "office"), ("office", "a1-pc")
SENDERS = {UP: "a1", DOWN: "ground"}
EF, RESENT = 46, 26  # the classes `control` and `monitoring`, in the lab's scenarios
LONG_S = 120


def stalling(folder, way, rate_mbit=10, seconds=1):
    """A link's conditions. At each `sim.replay()` it holds all it is given for that long."""
    steady = f"{rate_mbit},Mbits/sec\n" * 300
    (folder / "steady.csv").write_text(steady)
    (folder / "stall.csv").write_text("0,bits/sec\n" * seconds + steady)
    files = {each: "stall" if way in (each, "both") else "steady" for each in ("up", "down")}
    return {"delay": 20, "trace": {each: f"{folder}/{name}.csv" for each, name in files.items()}}


def stream(sim, way, seconds=LONG_S, **keys):
    """Small datagrams, 50 a second, unless the keys say otherwise."""
    return sim.send(Flow(kind="datagrams", sender=way[0], receiver=way[1], **keys), seconds)


def streams(sim, seconds=LONG_S, **keys):
    return [stream(sim, way, seconds, **keys) for way in SENDERS]


def flood(sim, way, rate_mbit, seconds=30, **keys):
    """A bulk flow of UDP, which heeds no loss."""
    return stream(sim, way, seconds, per_s=100 * rate_mbit, size=1222, **keys)


def transfer(sim, way, **keys):
    return sim.send(Flow(kind="transfer", sender=way[0], receiver=way[1], **keys))


def finish(sim, *running):
    """Stop these streams, and wait for what is on its way. Returns (lost, twice) for each."""
    for each in running:
        each.stop()
    for _ in range(10):
        sim.run(0.5)
        if not any(each.lost for each in running):
            break
    assert all(each.datagrams.sent for each in running)
    return [(each.lost, each.datagrams.twice) for each in running]


def assert_whole(sim, *running):
    outcomes = finish(sim, *running)
    assert outcomes == [(0, 0)] * len(running), f"lost and twice: {outcomes}"


def sample(sim, way, seconds=1, **keys):
    """A stream that has run its course."""
    running = stream(sim, way, seconds, **keys)
    sim.run(seconds)
    finish(sim, running)
    return running


def reaches(sim, way):
    """Whether a datagram that is sent now arrives within 0.2 s."""
    probe = stream(sim, way, 1, per_s=1)
    sim.run(0.2)
    return not probe.lost


def slowest_ms(running):
    """It is infinite if one was lost."""
    return 1000 * max(running.delays_s)


def rate_mbit(sim, running, seconds):
    """What a transfer brings in the seconds to come."""
    before = running.sink.received
    sim.run(seconds)
    return 8 * (running.sink.received - before) / seconds / 1e6


def arrived_share(running):
    return fmean(delay_s < float("inf") for delay_s in running.delays_s)


def carriers(sim, way, **keys):
    """The media that carry a second of small datagrams, by more than a stray copy."""
    with shares(sim, SENDERS[way], "packets_sent") as share:
        sample(sim, way, per_s=100, **keys)
    return {medium for medium, each in share.items() if each > 0.1}


def states(sim, router):
    return {medium: row["state"] for medium, row in links(sim, router).items()}


def log_of(sim, router):
    return "\n".join(line.text for line in sim.log if line.router == router)


def source_seen(sim, way, size=100):
    """The address from which a datagram seems to come, or None if it does not arrive."""
    receiver = sim.network.terminals[way[1]]
    receiver.strays.clear()
    [port] = stream(sim, way, 1, per_s=1, size=size).ports
    del receiver.flows[port]
    sim.run(0.5)
    return next((".".join(map(str, packet[12:16])) for packet in receiver.strays), None)
