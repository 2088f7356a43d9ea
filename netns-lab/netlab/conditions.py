"""What a link or a cable is like, for now. docs/lab.md explains each key."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from trainrouterd.config import values

WAYS = "up", "down"
REORDER_MS = 10
BUCKET, THROTTLE_AFTER = "64 kB", "10 MB"
QUEUE_S = 0.05
FRAME_BYTES = 1600

ONLY_WITH = "reorder_by", "bucket", "step_every", "step_hold", "step_gap", "wake", "throttle_after"
"""These do nothing by themselves."""
UNITS = (
    dict.fromkeys(("loss", "reorder"), "%")
    | dict.fromkeys(("delay", "jitter", "batch", "reorder_by", "wander", "wake"), " ms")
    | dict.fromkeys(("steps", "step_hold", "step_gap"), " ms")
    | dict.fromkeys(("step_every", "sleep_after", "nat_changes", "nat_forgets"), " s")
)

Percent = Annotated[float, Field(ge=0, le=100)]
Milliseconds = Annotated[float, Field(ge=0, le=10_000)]
Seconds = Annotated[float, Field(ge=0.1, le=86_400)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Conditions(Table):
    loss: Percent = 0
    delay: Milliseconds = 0
    jitter: Milliseconds = 0
    rate: str | None = None
    load: str | None = None
    cut: Literal["up", "down", "both"] | None = None
    buffer: str | None = None
    batch: Milliseconds = 0
    reorder: Percent = 0
    reorder_by: Annotated[float, Field(gt=0, le=10_000)] | None = None
    police: str | None = None
    bucket: str | None = None
    rate_up: str | None = None
    neighbour: Literal["up", "down", "both"] | None = None
    wander: Milliseconds = 0
    steps: Annotated[list[Milliseconds], Field(max_length=100)] = []
    step_every: Seconds = 15
    step_hold: Milliseconds = 0
    step_gap: Milliseconds = 0
    mtu: Annotated[int, Field(ge=576, le=65_535)] | None = None
    drops_dscp: Annotated[int, Field(ge=1, le=63)] | None = None
    sleep_after: Seconds | None = None
    wake: Milliseconds = 500
    nat_changes: Seconds | None = None
    nat_forgets: Seconds | None = None
    throttle: str | None = None
    throttle_after: str | None = None

    def rate_bps(self, way: str) -> float | None:
        rate = (way == "up" and self.rate_up) or self.rate
        return values.bit_rate(rate) if rate else None

    def queue_bytes(self, way: str) -> int:
        """Before a steady rate."""
        if self.buffer:
            return round(values.size(self.buffer))
        return max(16 * FRAME_BYTES, round((self.rate_bps(way) or 0) / 8 * QUEUE_S))

    @property
    def neighbours_ways(self) -> list[str]:
        return [way for way in WAYS if self.neighbour in (way, "both")]

    @property
    def reorder_ms(self) -> float:
        return self.reorder_by or REORDER_MS

    @property
    def police_bps(self) -> float:
        return values.bit_rate(self.police) if self.police else 0

    @property
    def bucket_bytes(self) -> float:
        return values.size(self.bucket or BUCKET)

    @property
    def throttle_bps(self) -> float:
        return values.bit_rate(self.throttle) if self.throttle else 0

    @property
    def throttle_after_bytes(self) -> float:
        return values.size(self.throttle_after or THROTTLE_AFTER)

    @field_validator("buffer", "bucket")
    @classmethod
    def _is_size(cls, size: str | None) -> str | None:
        if size is not None and not 2000 <= values.size(size) <= 25e6:
            raise ValueError("give from 2 kB to 25 MB")
        return size

    @field_validator("throttle_after")
    @classmethod
    def _is_amount(cls, size: str | None) -> str | None:
        if size is not None:
            values.size(size)
        return size

    @field_validator("rate", "rate_up", "load", "police", "throttle")
    @classmethod
    def _is_rate(cls, rate: str | None) -> str | None:
        if rate is not None and values.bit_rate(rate) < 8000:
            raise ValueError("the least is 8kbit")
        return rate


class Wear(Table):
    """What is wrong with one cable. `out` is away from the router that it was named by."""

    cut: Literal["in", "out", "both"] | None = None
    loss: Percent = 0
    rate: str | None = None
    buffer: str | None = None

    def conditions(self) -> Conditions:
        return Conditions(loss=self.loss, rate=self.rate, buffer=self.buffer)
