"""`lab status`."""

from typing import Any

from netlab.conditions import UNITS, Conditions
from netlab.lab import Lab
from netlab.report import print_table


def gather(lab: Lab) -> dict[str, Any]:
    state = lab.state
    return {
        "name": lab.name,
        "folder": str(lab.folder),
        "hosts": lab.hosts(),
        "daemons": {router: lab.pid(router, router) for router in state.scenario.routers},
        "releases": state.scenario.releases,
        "couplings": state.scenario.couplings,
        "bypassed": state.scenario.bypassed,
        "cables": {name: wear.model_dump() for name, wear in state.wear.items()},
        "links": {name: conditions.model_dump() for name, conditions in state.conditions.items()},
        "traces": {
            name: link.trace.model_dump()
            for name, link in state.scenario.links.items()
            if link.trace
        },
    }


def show(status: dict[str, Any]) -> None:
    print(f"lab {status['name']}; configs and logs are in {status['folder']}\n")
    rows = [
        (name, f"pid {pid}" if pid else "bypassed" if name in status["bypassed"] else "stopped")
        for name, pid in status["daemons"].items()
    ]
    print_table(["Router", "Daemon"], rows, words=2)
    print("\nOther hosts:", ", ".join(h for h in status["hosts"] if h not in status["daemons"]))
    if releases := status["releases"]:
        print("Releases:", ", ".join(f"{router} runs {name}" for router, name in releases.items()))
    print("Couplings:", ", ".join(" >< ".join(pair) for pair in status["couplings"]) or "none")
    for name, wear in status["cables"].items():
        print(f"Cable {name}:", ", ".join(f"{key} {value}" for key, value in wear.items() if value))
    usual = Conditions().model_dump()
    for name, conditions in status["links"].items():
        changed = {key: value for key, value in conditions.items() if value != usual[key]}
        parts = [f"{key} {value}{UNITS.get(key, '')}" for key, value in changed.items()]
        if trace := status["traces"].get(name):
            parts.append(f"plays {trace['up']} up and {trace['down']} down")
        print(f"Link {name}:", ", ".join(parts) or "clear")
