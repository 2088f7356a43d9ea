"""The Debian package on a virtual box, under a live systemd and Debian's own kernel.

a1-pc -- [a1, in QEMU] == [a2] -- a2-pc       The box's ports are VLANs on one trunk.
              ~~ lte ~~ [ground] -- office    Its processor is emulated, so times mean little.
"""

import json
import shutil
import sys
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

import tomli_w
from matplotlib.figure import Figure

from netlab import releases
from netlab.experiments.appliance import image
from netlab.experiments.appliance.box import Box, switch
from netlab.experiments.messages import client
from netlab.lab import Lab
from netlab.namespaces import LabError, run, wait_for
from netlab.report import machine, print_table
from netlab.scenario import Scenario
from netlab.traffic.flows import OFFICE, Stream, iperf
from trainrouterd.client import Client, UserError

LIMIT_S = 400
MESSAGES = 20  # before the power goes
TOKEN = "the-labs-own-token"
ETC = "/etc/trainrouterd"
SCENARIO = {
    "formations": {"a": {"cars": [1, 2]}},
    "links": {"lte": {"router": "a1"}},
    "zones": {
        "cctv": {"network": "192.168.CAR.0/24", "ground": "office-cctv"},
        "passengers": {"network": "172.16.0.0/20", "guests": True, "ground": "internet"},
    },
}


def measure(lab: Lab) -> dict[str, Any]:
    scenario, steps = Scenario.model_validate(SCENARIO), []
    with TemporaryDirectory() as temporary, lab.running(scenario):
        work = Path(temporary)
        lab.stop("a1", "a1")
        http = {"listen": "10.64.1.1", "token_file": "token"}
        zones = {"zones": tomllib.loads((lab.folder / "a1.toml").read_text())["zones"]}
        lab.write("zones.toml", tomli_w.dumps(zones | {"dns": {"zone": "trains.example"}}))
        lab.configure("a1", control_socket=False, state_dir=False, http=http, zones=False)
        lab.write("token", TOKEN)
        names = "a1.toml", "zones.toml", "a1.crt", "a1.key", "ca.crt", "token"
        files = [lab.folder / name for name in names]
        addresses = {"lan": "10.64.1.1/24", "lte": f"{scenario.link_address('lte', 'a1')}/28"}
        image.make(work / "disk", [*files, *_packages(work)], addresses, releases.RELEASED[0])
        with switch(lab, "a1"):
            began = monotonic()
            for step, found in Steps(lab, Box(lab, "a1", work / "disk")).all():
                steps.append({"step": step, "found": found, "seconds": monotonic() - began})
                print(f"{step}: {found}", file=sys.stderr)
                began = monotonic()
    return {"machine": machine(), "steps": steps}


def _packages(work: Path) -> list[Path]:
    """The checkout's, and the same under a later version."""
    built = run([str(releases.CHECKOUT / "packaging" / "build"), str(work)], limit_s=1200).strip()
    first, later, tree = (
        Path(shutil.move(built, work / "first.deb")),
        work / "later.deb",
        work / "tree",
    )
    run(["dpkg-deb", "--raw-extract", str(first), str(tree)])
    run(["sed", "--in-place", "s/^Version: .*/&+later/", str(tree / "DEBIAN" / "control")])
    run(["dpkg-deb", "-z1", "--root-owner-group", "--build", str(tree), str(later)])
    return [first, later]


def _expect(holds: object, what: str) -> None:
    if not holds:
        raise LabError(f"expected that {what}")


class Steps:
    def __init__(self, lab: Lab, box: Box) -> None:
        self._lab, self._box = lab, box

    def all(self) -> Iterator[tuple[str, str]]:
        steps: dict[str, Callable[[], str]] = {
            "Boot with the first release, from pip": self._boot,
            "Move to the package": self._install,
            "Reload": self._reload,
            "Zones on VLANs": self._zones,
            "Hang": self._hang,
            "Upgrade": self._upgrade,
            "Reboot with settings on trial": self._reboot,
            "Lose power": self._lose_power,
            "Remove": self._remove,
        }
        for name, step in steps.items():
            yield name, step()

    def _wait_for_traffic(self) -> None:
        """From the second car, so that it crosses two VLANs."""

        def passes() -> bool:
            with suppress(LabError):
                return bool(
                    self._lab.run("a2-pc", "ping", "-c", 3, "-i", 0.2, "-w", 3, "-s", 1300, OFFICE)
                )
            return False

        wait_for(passes, "traffic", LIMIT_S)

    def _unit(self, field: str) -> str:
        return self._box.run(f"systemctl show --value --property {field} trainrouterd")

    def _api(self, work: Callable[[Client], Any]) -> Any:
        return self._lab.inside("a1-pc", lambda: work(Client("http://10.64.1.1:4783", TOKEN)))

    def _about(self) -> Any:
        return json.loads(self._box.run("trainrouterctl show about --json"))

    def _boot(self) -> str:
        self._box.power_on()
        self._box.run(
            f"systemd-sysusers && cd /root && install -D -m 644 -t {ETC} ca.crt a1.crt"
            f" && install -m 640 -g trainrouterd a1.key token {ETC}"
            f" && install -m 644 a1.toml {ETC}/trainrouterd.toml"
            " && systemctl enable --now trainrouterd"
        )
        self._wait_for_traffic()
        self._kept = client(self._lab, "ground").send(b"kept", "a")
        wait_for(lambda: self._api(Client.inbox), "a message to arrive", LIMIT_S)
        return f"it routes under Linux {self._box.run('uname -r')}"

    def _has_its_state(self) -> None:
        self._wait_for_traffic()
        _expect(
            [each.id for each in self._api(Client.inbox)] == [self._kept.id], "the inbox is kept"
        )

    def _install(self) -> str:
        self._box.run("apt install -y /root/first.deb")
        _expect("/usr/bin/trainrouterd" in self._unit("ExecStart"), "the package's unit is used")
        self._box.run("rm -r /opt/trainrouterd; systemctl is-enabled trainrouterd")
        self._has_its_state()
        findings = json.loads(self._box.run("trainrouterctl doctor --json"))
        warnings = [each["message"] for each in findings if each["verdict"] != "ok"]
        return f"{self._about()['version']} routes, with the old state; warnings: {warnings}"

    def _reload(self) -> str:
        pid = self._unit("MainPID")
        self._box.run(f"printf '[classes.video]\\ndscp = 34\\n' >>{ETC}/trainrouterd.toml")
        self._box.run("systemctl reload trainrouterd")
        _expect("video" in self._box.run("trainrouterctl show classes --json"), "it has the class")
        _expect(self._unit("MainPID") == pid, "it has not restarted")
        return "the same process has a new class"

    def _zones(self) -> str:
        lab, recorder, internet = self._lab, "198.51.101.10", "198.51.102.10"
        self._box.run(f"cat /root/zones.toml >>{ETC}/trainrouterd.toml")
        self._box.run("systemctl restart trainrouterd")
        self._wait_for_traffic()
        ends = {"a2-pc": "10.64.2.10", "a2-cctv": "192.168.2.10", "a2-passengers": "172.16.2.10"}
        ends |= {"office": OFFICE, "office-cctv": recorder, "internet": internet}
        streams = {
            (sender, receiver): Stream(lab, sender, receiver, address, count=20, rate=5)
            for sender in ("a1-pc", "a1-cctv", "a1-passengers")
            for receiver, address in ends.items()
        }
        came = {pair for pair, stream in streams.items() if stream.finish().received}
        wanted = {("a1-pc", "a2-pc"), ("a1-pc", "office"), ("a1-passengers", "internet")}
        wanted |= {("a1-cctv", "a2-cctv"), ("a1-cctv", "office-cctv")}
        _expect(came == wanted, f"each zone reaches only its own hosts, but these did: {came}")
        for way in ([], ["--reverse"]):
            iperf(lab, "a1-passengers", "internet", internet, "--bytes", "2M", *way)
        answer = lab.run("a1-passengers", "dig", "+time=20", "@172.16.0.1", "example")
        _expect("status: REFUSED" in answer, "a guest's question is answered")
        findings = json.loads(self._box.run("trainrouterctl doctor --json"))
        verdicts = {each["verdict"] for each in findings if each["check"] == "zones"}
        _expect(verdicts == {"ok"}, f"doctor finds the zones well: {findings}")
        return f"{len(came)} of {len(streams)} pairs of hosts talk, as the config says"

    def _hang(self) -> str:
        self._box.run(f"kill -STOP {(pid := self._unit('MainPID'))}")
        wait_for(lambda: self._unit("MainPID") not in (pid, "0"), "the watchdog", LIMIT_S)
        self._wait_for_traffic()
        self._box.run("journalctl -u trainrouterd | grep 'Watchdog timeout'")
        return "the watchdog restarts it, and it routes"

    def _upgrade(self) -> str:
        pid, config = self._unit("MainPID"), self._box.run(f"cat {ETC}/trainrouterd.toml")
        self._box.run("apt install -y /root/later.deb")
        _expect(self._unit("MainPID") not in (pid, "0"), "it has restarted")
        _expect(self._box.run(f"cat {ETC}/trainrouterd.toml") == config, "the config is kept")
        self._has_its_state()
        return "it restarts, with its config and state"

    def _reboot(self) -> str:
        self._box.run(
            f"sed -i 's/^interface = .lte./interface = \"wwan9\"/' {ETC}/trainrouterd.toml"
        )
        said = self._box.run("trainrouterctl reload --confirm-within 90s")
        _expect("Needs a restart" in said, "the wrong interface waits for a restart")
        boot = self._box.wait_for_boot()
        with suppress(LabError):
            self._box.run("systemctl reboot", limit_s=5)
        self._box.wait_for_boot(but=boot)
        self._has_its_state()
        _expect(self._about()["undone"], "the settings are undone")
        return "it goes back to the last good ones, and routes"

    def _lose_power(self) -> str:
        accepted: list[str] = []

        def keep_sending(router: Client) -> None:
            with suppress(UserError):
                for number in count():
                    accepted.append(router.send(b"%d " % number * 500, "ground").id)

        self._lab.link("lte", cut="both")
        with ThreadPoolExecutor(4) as senders:
            for _ in range(4):
                senders.submit(self._api, keep_sending)
            try:
                wait_for(lambda: len(accepted) >= MESSAGES, "messages to be accepted", LIMIT_S)
            finally:
                self._box.power_off()
                self._box.power_on()  # a sender is then reset, or reaches its own time limit
        self._lab.link("lte", restore=True)
        self._wait_for_traffic()
        ground = client(self._lab, "ground")
        wait_for(lambda: {*accepted} <= {e.id for e in ground.inbox()}, "every message", LIMIT_S)
        return f"all {len(accepted)} messages that it had accepted arrive"

    def _remove(self) -> str:
        self._box.run("apt remove -y trainrouterd")
        _expect(self._unit("ActiveState") != "active", "it has stopped")
        self._box.run(f"test -s /var/lib/trainrouterd/messages/index.sqlite -a -s {ETC}/a1.key")
        self._box.run("test ! -e /usr/lib/trainrouterd")
        return "it stops, and its config and state stay"


def show(report: dict[str, Any]) -> None:
    print(f"{report['machine']}; the box is emulated by QEMU.\n")
    rows = [[row["step"], row["found"], f"{row['seconds']:.0f}"] for row in report["steps"]]
    print_table(["Step", "Result", "Seconds"], rows, words=2)


def plot(report: dict[str, Any], figure: Figure) -> None:
    axes, rows = figure.subplots(), report["steps"]
    axes.barh([row["step"] for row in rows], [row["seconds"] for row in rows])
    axes.invert_yaxis()
    axes.set(xlabel="Seconds", title="The package on a virtual box (emulated processor)")
