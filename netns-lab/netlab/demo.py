"""`lab demo`: a short tour. Every figure that it prints is measured as it runs."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from time import monotonic

from netlab import scenario
from netlab.lab import Lab
from netlab.namespaces import LabError, wait_for
from netlab.traffic.flows import OFFICE, UP, Stream, iperf, round_trips_ms

EXPEDITED, BONDED = 46, 8  # the DSCPs of the scenario's classes


def tour(lab: Lab) -> None:
    started = monotonic()
    print("Two formations, a and b, each of three cars at 10.64.1.x to 10.64.3.x.")
    print("Car a1 has two radios to the ground. All of it is emulated in network namespaces.")
    with lab.running(scenario.load("demo")):
        steps = _couple, _cross, _bond, _cut_a_radio, _flood, _zones
        for number, step in enumerate(steps, start=1):
            print(f"\n{number}. {step.__doc__}", flush=True)
            step(lab)
    print(f"\nCleaned up. The tour took {monotonic() - started:.0f} s.")
    print("To look round yourself: sudo netns-lab/lab up coupling")


def _say(line: str) -> None:
    print(f"   {line}", flush=True)


def _expect(held: bool, what: str) -> None:
    if not held:
        raise LabError(f"The demo has failed: {what}.")


def _couple(lab: Lab) -> None:
    """Formation b couples on while a transfer runs from car a1 to car a3."""
    with ThreadPoolExecutor(1) as background:
        options = "--time", 4, "--bitrate", "200M"
        transfer = background.submit(iperf, lab, "a1-pc", "a3-pc", "10.64.3.10", *options)
        stream = Stream(lab, "a1-pc", "a3-pc", "10.64.3.10", count=4000, rate=1000)
        stream.wait_until_sent(2000)
        lab.couple("a:high", "b:low")
        report, delivery = transfer.result(), stream.finish()
    rates = ", ".join(f"{each['sum']['bits_per_second'] / 1e6:.0f}" for each in report["intervals"])
    _say(f"TCP, paced by its sender, second by second: {rates} Mbit/s")
    _say(f"A UDP stream beside it: {delivery.sent} sent, {delivery.lost} lost")
    _expect(not delivery.lost, "coupling disturbed the stream")


def _cross(lab: Lab) -> None:
    """With nothing configured, b is now formation +1 to a: its 10.64.1.10 is 10.65.1.10."""
    lab.settle()
    for formation in lab.show("a1", "formation")["formations"]:
        _say("{relative:+}  formation {name}, cars {cars}, at {addresses}".format(**formation))
    times = round_trips_ms(lab, "a1-pc", "10.65.1.10", count=10)
    _say(f"ping 10.65.1.10 from a1-pc: {len(times)} answers, median {median(times):.2f} ms")
    delivery = Stream(lab, "a1-pc", "b1-pc", "10.65.1.10", count=1, rate=1).finish()
    _say(f"b1-pc sees a1-pc as {', '.join(delivery.sources)}")
    _expect(delivery.received == 1, "nothing crossed the coupling")


def _bond(lab: Lab) -> None:
    """One TCP transfer to the ground takes the faster radio, and then both at once."""
    for link in lab.show("a1", "links"):
        _say(f"{link['medium']} is measured at {link['rate_out_bps'] / 1e6:.0f} Mbit/s")
    for name, dscp in (("Switched", 0), ("Bonded", BONDED)):
        before = _bytes_sent(lab)
        report = iperf(lab, *UP, "--time", 3, "--congestion", "cubic", "--dscp", dscp)
        sent = _bytes_sent(lab) - before
        shares = {medium: sent[medium] / sent.total() for medium in before}
        parts = " and ".join(f"{share:.0%} by {medium}" for medium, share in shares.items())
        _say(
            f"{name}: {report['end']['sum_received']['bits_per_second'] / 1e6:.0f} Mbit/s, {parts}"
        )
    _expect(min(shares.values()) > 0.1, "the bond left a radio idle")


def _bytes_sent(lab: Lab) -> Counter[str]:
    return Counter({link["medium"]: link["bytes_sent"] for link in lab.show("a1", "links")})


def _cut_a_radio(lab: Lab) -> None:
    """The faster radio is silently cut under two streams to the ground."""
    streams = {
        "Duplicated": Stream(lab, "a1-pc", "office", OFFICE, count=4000, rate=1000, dscp=EXPEDITED),
        "Switched": Stream(lab, "a1-pc", "office", OFFICE, count=4000, rate=1000),
    }
    streams["Switched"].wait_until_sent(2000)
    lab.link("wlan", cut="both")
    deliveries = {name: stream.finish() for name, stream in streams.items()}
    for name, delivery in deliveries.items():
        _say(
            f"{name}: {delivery.sent} sent, {delivery.lost} lost, {delivery.duplicates} delivered"
            f" twice, longest outage {delivery.outage_ms:.0f} ms"
        )
    _expect(not deliveries["Duplicated"].lost, "the duplicated stream lost datagrams")
    lab.link("wlan", restore=True)


def _flood(lab: Lab) -> None:
    """The terminal in car b2 floods its router's high port, where it has a limit."""
    [limit] = wait_for(lambda: lab.show("b2", "limits"), "the limit")
    flood = Stream(lab, "b2-pc", "b3-pc", "10.64.3.10", count=15_000, rate=5000)
    other = Stream(lab, "b1-pc", "b3-pc", "10.64.3.10", count=3000, rate=1000).finish()
    held = flood.finish()
    _say(
        f"Offered {held.sent / held.seconds:.0f} packets/s against a limit of"
        f" {limit['limit_per_s']:.0f}; delivered {held.received / held.seconds:.0f}"
    )
    _say(f"Car b1's stream through the same port: {other.sent} sent, {other.lost} lost")
    _expect(held.received / held.seconds < 1.1 * limit["limit_per_s"], "the flood was not held")


def _zones(lab: Lab) -> None:
    """Car a2's camera and a passenger share the radios with control, and each keeps to its zone."""
    receivers = {"office": OFFICE, "office-cctv": "198.51.101.10", "internet": "198.51.102.10"}
    receivers["a1-pc"] = "10.64.1.10"
    wanted = {
        "a2-pc": ["office", "a1-pc"],
        "a2-cctv": ["office-cctv"],
        "a2-passengers": ["internet"],
    }
    streams = {
        (sender, receiver): Stream(lab, sender, receiver, address, count=20, rate=100)
        for sender in wanted
        for receiver, address in receivers.items()
    }
    came = {pair for pair, stream in streams.items() if stream.finish().received}
    for sender in wanted:
        reached = [each for each in receivers if (sender, each) in came]
        shut = [each for each in receivers if each not in reached]
        _say(f"{sender} reaches {' and '.join(reached)}, and not {', '.join(shut)}")
        _expect(reached == wanted[sender], f"{sender} did not keep to its zone")
