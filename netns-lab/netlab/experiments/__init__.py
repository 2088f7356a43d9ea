"""What `lab run` can measure. Each module has `measure`, `show` and `plot`."""

NAMES = (
    "failover",
    "couplings",
    "long-train",
    "ritp",
    "queueing",
    "metered",
    "fleet",
    "crossings",
    "messages",
    "freight",
    "recovery",
    "soak",
)
