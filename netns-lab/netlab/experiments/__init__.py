"""What `lab run` can measure. Each module has `measure`, `show` and `plot`.

One that can fail also has `check`, which raises `LabError` once the report has been shown.
"""

NAMES = (
    "failover",
    "couplings",
    "long-train",
    "backbone",
    "ritp",
    "queueing",
    "carriers",
    "full-train",
    "lending",
    "dead-spots",
    "first-run",
    "blocked-udp",
    "metered",
    "fleet",
    "crossings",
    "messages",
    "freight",
    "recovery",
    "soak",
    "appliance",
)
