"""The ground's coverage reaches a train that has never been on the line."""

import asyncio

from netlab.namespaces import wait_for
from tests.lab.helpers import attempt
from trainrouterd.management.coverage import Coverage
from trainrouterd.management.wire import Run


def test_a_message_waits_for_a_free_medium_or_goes_before_a_tunnel(start):
    lab = start(
        formations={"a": {"cars": [1]}},
        line={"length": 30_000},
        links={"lte": {"router": "a1", "rate": "10mbit"}, "wlan": {"router": "a1", "cut": "both"}},
        config={"a1": {"media": {"lte": {"cost": 1}}}},
    )

    async def survey():
        coverage = Coverage(lab.folder / "ground.state")
        coverage.add(Run("lab-line", "lte", 0, "6" * 40 + "0" * 160 + "6" * 400))  # 2k to 10k
        coverage.add(Run("lab-line", "wlan", 420, "8" * 20))  # 21k to 22k
        coverage.close()

    def send(size, within):
        (path := lab.folder / f"{size}.bin").write_bytes(bytes(size))
        print(attempt(lab, "a1", f"trainrouterctl send {path} --to ground --within {within}"))

    lab.stop("ground", "ground")
    asyncio.run(survey())
    lab.start_routers("ground")
    lab.move("a", 1850, 36)
    wait_for((lab.folder / "a1.state/map.sqlite").exists, "the map")
    send(1000, "10min")
    wait_for(lambda: not lab.show("a1", "messages")["waiting"], "it to go before the tunnel", 60)

    lab.stop("a1", "a1")
    lab.move("a", 20_800, 18)
    lab.start_routers("a1")
    lab.settle()
    wait_for(lambda: lab.show("a1", "position")["direction"], "the direction")
    wait_for(lambda: lab.show("a1", "about")["uptime_s"] >= 3, "the stored map to be read")
    send(100_000_000, "100s")  # too much for LTE alone, but not with the WLAN ahead
    wait_for(lambda: "time to spare" in attempt(lab, "a1", "trainrouterctl outbox --json"), "why")
