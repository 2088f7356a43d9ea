"""What a modem or a WLAN card says of its reception."""

from typing import Annotated, NamedTuple

from pydantic import Field

NO_COVERAGE, NO_ACCESS_POINT = "no coverage", "it has joined no access point"

Label = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]{1,40}$")]
Decibels = Annotated[float, Field(ge=-200, le=100)]


class Signal(NamedTuple):
    """Each is None where the device does not say. It goes on the wire and into stores as a list."""

    operator: Label | None = None
    """Or a WLAN's name."""
    technology: Label | None = None
    cell: Label | None = None
    """Or an access point's address."""
    roaming: bool | None = None
    rsrp_dbm: Decibels | None = None
    rsrq_db: Decibels | None = None
    sinr_db: Decibels | None = None
    rssi_dbm: Decibels | None = None

    @property
    def strength_dbm(self) -> float | None:
        return self.rssi_dbm if self.rsrp_dbm is None else self.rsrp_dbm


def label(value: object) -> str | None:
    """Names come over the air, so anyone may have chosen them."""
    text = value if isinstance(value, str) else ""
    return "".join(each if each.isprintable() else "?" for each in text).strip()[:40] or None


def decibels(value: object) -> float | None:
    return round(value, 1) if isinstance(value, int | float) and -200 <= value <= 100 else None


def is_of_coverage(trouble: str | None) -> bool:
    """Whether the place may be to blame for a medium's silence, and not its SIM or its modem."""
    return not trouble or trouble.endswith((NO_COVERAGE, NO_ACCESS_POINT))
