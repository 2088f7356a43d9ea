"""Sets of links from one car to the ground, for `lab run carriers` and `lab score`."""

from pathlib import Path
from typing import Any, NamedTuple

from netlab.namespaces import LabError
from netlab.releases import CHECKOUT, RELEASED
from netlab.traffic.workloads import CONTROL_DSCP, FRAME_ON_TIME_MS
from netlab.wiring import kinds, recordings
from netlab.wiring.configs import Settings, merged

RECORDINGS = CHECKOUT.parent / "shared" / "data" / "radios"
QUEUE_PACKETS, DEEP_QUEUE_PACKETS = 500, 3000
STRETCH_S = 100  # each further seed plays a recording from so much later

Links = dict[str, dict[str, Any]]


class Radio(NamedTuple):
    recording: str
    """A file, with {} for the way if there is one for each."""
    start_s: int
    delay_ms: int
    stand_in_mbit_s: tuple[float, float]
    """The means, up and down, of the link that is generated if there are no recordings."""
    queue: int = QUEUE_PACKETS


def _three_carriers(name: str, up_mbit_s: float, down_mbit_s: float) -> dict[str, Radio]:
    means = up_mbit_s / 3, down_mbit_s / 3
    return {
        carrier: Radio(f"{name}-{carrier}.{{}}.csv", 0, delay_ms, means, DEEP_QUEUE_PACKETS)
        for carrier, delay_ms in (("att", 20), ("tmobile", 30), ("verizon", 40))
    }


RECORDED = {
    "carriers": {
        "tmobile": Radio("TMobile-LTE-short.{}", 0, 25, (9, 15)),
        "verizon": Radio("Verizon-LTE-short.{}", 0, 35, (6, 5)),
        "att": Radio("ATT-LTE-driving-2016.{}", 0, 45, (2, 4.5)),
    },
    "rail": {
        "subway1": Radio("7Train1.csv", 600, 25, (8, 8)),
        "subway2": Radio("7Train1.csv", 2400, 35, (6, 6)),
        "lirr": Radio("Long_Island_Rail_Road.csv", 300, 45, (3, 3)),
    },
    "rural": _three_carriers("rural", 27, 135),
    "fast": _three_carriers("fast", 81, 405),
    "wheels": _three_carriers("wheels", 45, 294),
    "oslo": {
        f"trip{n}": Radio(f"oslo-trip{n}.down.csv", 0, 10 + 10 * n, (1, 1)) for n in (1, 2, 3)
    },
}
STEADY = {
    "unequal": {"fast": ("100mbit", 10), "slow": ("2mbit", 300)},
    "single": {"fast": ("100mbit", 10)},
}
NAMES = *RECORDED, *STEADY, *kinds.KINDS

_CONTROL = {"dscp": CONTROL_DSCP, "mode": "duplicate", "priority": 0}
TUNNELS: dict[str, Settings] = {
    "switch": {},
    "bond": {"config": {"all": {"classes": {"control": _CONTROL, "rest": {"mode": "bond"}}}}},
    "duplicate": {
        "config": {"all": {"classes": {"control": _CONTROL, "rest": {"mode": "duplicate"}}}}
    },
    "released": {
        "config": {"all": {"classes": {"control": _CONTROL}}},
        "releases": dict.fromkeys(("a1", "ground"), RELEASED[0]),
    },
}


def has_recordings(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in ("*.up", "*.down", "*.csv"))


def parted(name: str) -> tuple[str, str]:
    """A set and a way, from such as "rail-up"."""
    links, _, way = name.rpartition("-")
    if links not in NAMES or way not in ("up", "down"):
        raise LabError(f"there is no set {name!r}; add -up or -down to one of {', '.join(NAMES)}")
    return links, way


def settings_of(name: str, folder: Path = RECORDINGS, seed: int = 1) -> Settings:
    """A scenario's `links`, with whatever happens to them."""
    if name in kinds.KINDS:
        return kinds.generate(name, seed) | {"seed": seed}
    return {"links": links_of(name, folder, seed), "seed": seed}


def links_of(name: str, folder: Path = RECORDINGS, seed: int = 1) -> Links:
    """As a scenario's `links`."""
    if name in STEADY:
        return {
            link: _link(f"steady:{rate}", f"steady:{rate}", 0, delay_ms, QUEUE_PACKETS)
            for link, (rate, delay_ms) in STEADY[name].items()
        }
    if name not in RECORDED:
        raise LabError(f"there is no set {name!r}; choose from {', '.join(RECORDED | STEADY)}")
    links = {}
    for number, (link, radio) in enumerate(RECORDED[name].items(), start=1):
        if has_recordings(folder):
            up, down = (folder.absolute() / radio.recording.format(way) for way in ("up", "down"))
            start_s: float = radio.start_s
            if seed != 1:
                length_s = min(recordings.read(path).times_s[-1] for path in (up, down))
                start_s = (start_s + (seed - 1) * STRETCH_S) % length_s
            links[link] = _link(str(up), str(down), start_s, radio.delay_ms, radio.queue)
        else:
            made_up = (f"cellular:{mean}mbit" for mean in radio.stand_in_mbit_s)
            links[f"{name}{number}"] = _link(
                next(made_up), next(made_up), 0, radio.delay_ms, radio.queue
            )
    return links


def _link(up: str, down: str, start_s: float, delay_ms: int, queue: int) -> dict[str, Any]:
    trace = {"up": up, "down": down, "start": start_s, "queue": queue}
    return {"router": "a1", "delay": delay_ms, "trace": trace}


def train_with(contender: str, traffic: str) -> Settings:
    """All of a scenario but the links."""
    settings = {"formations": {"a": {"cars": [1]}}} | TUNNELS.get(contender, {})
    if (contender, traffic) == ("bond", "video"):
        rest = {"lifetime": f"{FRAME_ON_TIME_MS}ms"}
        return merged(settings, {"config": {"all": {"classes": {"rest": rest}}}})
    return settings
