"""What terminals send, and the figures that are taken of it, in the lab and the simulator."""

import math
import random
from array import array
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise, repeat
from statistics import fmean
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from netlab.conditions import Table
from trainrouterd.config import values

TRANSFERS = {"bulk": ["cubic"], "cubic": ["cubic"], "bbr": ["bbr"], "eight": ["cubic"] * 8}
NAMES = *TRANSFERS, "web", "video", "both", "voice", "udp"

HEADLINES = dict.fromkeys(TRANSFERS, "share of the capacity") | {
    "web": "mean time of a fetch",
    "video": "frames whole within 200 ms",
    "both": "mean of the two shares of the capacity",
    "voice": "datagrams within 150 ms",
    "udp": "datagrams within 150 ms",
}

LOAD_SHARE = 0.4  # of the mean capacity, for web and video
FETCH_BYTES, FETCH_SHARES = (10_000, 100_000, 1_000_000), (0.6, 0.3, 0.1)
REQUEST_BYTES = 300
FETCH_PATIENCE_S = 30  # after the last has begun
FRAMES_PER_S, KEY_FRAME_EVERY, KEY_FRAME_TIMES, VIDEO_BYTES = 30, 60, 4, 1316
ON_TIME_MS, FRAME_ON_TIME_MS = 150, 200
CONTROL_DSCP = 46
SMALL_PER_S, SMALL_BYTES = 50, 150
VOICE_BYTES, NARROW_VOICE_BYTES = 172, 32  # G.711 and G.729, with RTP
NARROW_BPS = 1e6  # below this, small streams and calls send less
UDP_BPS, UDP_BYTES = 4e6, 1200
LEAST_BYTES = 4  # for a datagram's number

_KEYS = {
    "transfer": {"congestion"},
    "fetches": {"congestion", "rate"},
    "video": {"rate"},
    "datagrams": {"per_s", "size", "burst"},
}


class Flow(Table):
    kind: Literal["transfer", "fetches", "video", "datagrams"]
    sender: str
    receiver: str
    """For fetches, it is this one that asks."""
    start: Annotated[float, Field(ge=0, le=1e7)] = 0
    seconds: Annotated[float, Field(gt=0, le=1e7)] | None = None
    dscp: Annotated[int, Field(ge=0, le=63)] = 0
    congestion: Literal["cubic", "bbr"] = "cubic"
    rate: str | None = None
    per_s: Annotated[float, Field(gt=0, le=100_000)] = SMALL_PER_S
    size: Annotated[int, Field(ge=LEAST_BYTES, le=1472)] = SMALL_BYTES
    burst: Annotated[int, Field(ge=1, le=10_000)] = 1

    @field_validator("rate")
    @classmethod
    def _is_rate(cls, rate: str | None) -> str | None:
        if rate is not None and not 1000 <= values.bit_rate(rate) <= 1e10:
            raise ValueError("give from 1kbit to 10gbit")
        return rate

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        for key in sorted(set().union(*_KEYS.values()) - _KEYS[self.kind]):
            if getattr(self, key) != Flow.model_fields[key].default:
                raise ValueError(f"{key} means nothing for the kind {self.kind}")
        if "rate" in _KEYS[self.kind] and not self.rate:
            raise ValueError(f"the kind {self.kind} needs a rate")
        return self

    @property
    def rate_bps(self) -> float:
        return values.bit_rate(self.rate) if self.rate else 0

    def length_s(self, whole_s: float) -> float:
        return max(0, min(self.seconds or math.inf, whole_s - self.start))


def flows_of(name: str, sender: str, receiver: str, capacity_bps: float) -> dict[str, Flow]:
    """`capacity_bps` is the mean of all the links together, that way."""

    def flow(kind: str, *, back: bool = False, **keys: object) -> Flow:
        one, other = (receiver, sender) if back else (sender, receiver)
        return Flow.model_validate({"kind": kind, "sender": one, "receiver": other} | keys)

    per_s = max(1, SMALL_PER_S * min(1, capacity_bps / NARROW_BPS) ** 1.5)
    small = {
        "control": flow("datagrams", per_s=per_s, dscp=CONTROL_DSCP),
        "ordinary": flow("datagrams", per_s=per_s),
    }
    rate = f"{max(1000, round(LOAD_SHARE * capacity_bps))} bit/s"
    match name:
        case "web":
            return {"web": flow("fetches", rate=rate)}
        case "video":
            return small | {"video": flow("video", rate=rate)}
        case "udp":
            return small | {
                "video": flow("datagrams", per_s=UDP_BPS / 8 / UDP_BYTES, size=UDP_BYTES)
            }
        case "both":
            return {"tcp": flow("transfer"), "tcp-back": flow("transfer", back=True)}
        case "voice":
            size = VOICE_BYTES if capacity_bps >= NARROW_BPS else NARROW_VOICE_BYTES
            return {
                "voice": flow("datagrams", size=size),
                "voice-back": flow("datagrams", back=True, size=size),
            }
    return small | {
        f"tcp{number or ''}": flow("transfer", congestion=congestion)
        for number, congestion in enumerate(TRANSFERS[name])
    }


class Plan(NamedTuple):
    """When each datagram is sent, and its payload's size. A frame's datagrams have one time."""

    times_s: "array[float]"
    sizes: "array[int]"

    def frames(self) -> list[range]:
        times = self.times_s
        starts = [n for n in range(len(times)) if not n or times[n] != times[n - 1]]
        return [range(*pair) for pair in pairwise([*starts, len(times)])]


def plan_of(flow: Flow, seconds: float) -> Plan:
    plan = Plan(array("d"), array("H"))
    if flow.kind == "datagrams":
        for number in range(math.ceil(seconds * flow.per_s - 1e-9)):
            plan.times_s.extend(repeat(number / flow.per_s, flow.burst))
        plan.sizes.extend(repeat(flow.size, len(plan.times_s)))
        return plan
    shares = (KEY_FRAME_EVERY - 1 + KEY_FRAME_TIMES) / KEY_FRAME_EVERY
    frame_bytes = flow.rate_bps / 8 / FRAMES_PER_S / shares
    for number in range(math.ceil(seconds * FRAMES_PER_S - 1e-9)):
        size = round(frame_bytes * (1 if number % KEY_FRAME_EVERY else KEY_FRAME_TIMES))
        whole, rest = divmod(size, VIDEO_BYTES)
        sizes = [VIDEO_BYTES] * whole + [max(rest, LEAST_BYTES)] * bool(rest)
        plan.sizes.extend(sizes)
        plan.times_s.extend(repeat(number / FRAMES_PER_S, len(sizes)))
    return plan


def fetches_of(flow: Flow, seconds: float, seed: object) -> list[tuple[float, int]]:
    """When each begins, and its size. The sizes keep to their shares in every ten."""
    chance = random.Random(f"{seed} fetches")
    ten = [
        size
        for size, share in zip(FETCH_BYTES, FETCH_SHARES, strict=True)
        for _ in range(round(10 * share))
    ]
    count = math.ceil(seconds * flow.rate_bps / 8 / fmean(ten))
    sizes = [size for _ in range(0, count, len(ten)) for size in chance.sample(ten, len(ten))]
    gaps = list(accumulate(chance.expovariate(1) for _ in range(count + 1)))
    return [(seconds * at / gaps[-1], size) for at, size in zip(gaps[:-1], sizes, strict=False)]


def percentile(samples: Sequence[float], percent: float) -> float:
    return sorted(samples)[int(percent / 100 * (len(samples) - 1))]


def stream_figures(
    flow: Flow, plan: Plan, delays_s: Sequence[float], twice: int, overtaken: int
) -> dict[str, Any]:
    """Shares are of all that were sent, and delays of those that came. The others' are infinite."""
    sent, came_ms = max(1, len(delays_s)), sorted(1000 * s for s in delays_s if s < math.inf)
    figures = {
        "sent": len(delays_s),
        "on_time": sum(delay <= ON_TIME_MS for delay in came_ms) / sent,
        "lost": (len(delays_s) - len(came_ms)) / sent,
        "out_of_order": overtaken / sent,
        "duplicates": twice,
    } | {f"p{p}_ms": percentile(came_ms, p) if came_ms else None for p in (50, 95, 99)}
    if flow.kind == "video" or flow.burst > 1:
        frames = [f for f in plan.frames() if f.stop <= len(delays_s)]
        slowest = [1000 * max(delays_s[frame.start : frame.stop]) for frame in frames] or [math.inf]
        figures["frames_on_time"] = fmean(each <= FRAME_ON_TIME_MS for each in slowest)
        figures["frames_whole"] = fmean(each < math.inf for each in slowest)
    return figures


def fetch_figures(fetches: Sequence[tuple[int, float, bool]]) -> dict[str, Any]:
    """Each has its size, its time, and whether it finished. If not, the time is how long it had."""
    times_ms = [1000 * time_s for _, time_s, _ in fetches]
    by_size = {size: [1000 * s for each, s, _ in fetches if each == size] for size in FETCH_BYTES}
    return {
        "fetches": len(fetches),
        "unfinished": sum(not is_done for *_, is_done in fetches),
        "mean_ms": fmean(times_ms) if fetches else None,
        "p95_ms": percentile(times_ms, 95) if fetches else None,
    } | {
        f"median_{size // 1000}kb_ms": percentile(each, 50) if each else None
        for size, each in by_size.items()
    }


def headline(name: str, flows: Mapping[str, Any], capacities_bps: Sequence[float]) -> float:
    """A workload's one figure, from its flows'. The capacities are its way's, and the other's."""
    match name:
        case "web":
            return float(flows["web"]["mean_ms"])
        case "video":
            return float(flows["video"]["frames_on_time"])
        case "udp":
            return float(flows["video"]["on_time"])
        case "voice":
            return fmean(each["on_time"] for each in flows.values())
    there, back = (1e-6 * max(1, each) for each in capacities_bps)
    if name == "both":
        return fmean([flows["tcp"]["mbit_s"] / there, flows["tcp-back"]["mbit_s"] / back])
    return float(sum(each.get("mbit_s", 0) for each in flows.values()) / there)


def spell(name: str, figure: float) -> str:
    return f"{figure:,.0f} ms" if name == "web" else f"{figure:.1%}"
