"""Rules for the sensor network that involve more than one setting."""

from collections.abc import Iterator

from trainrouterd.config.models import Config
from trainrouterd.config.sensornet import Air, Rounds
from trainrouterd.errors import Key, SettingError

Faults = Iterator[SettingError]

TABLES = {"name", "role", "control_socket", "state_dir", "http", "sensornet"}
KEYS = {
    "sensor": {"relay", "udp", "files"},
    "relay": {"udp", "files"},
    "host": {"consist", "consist_encoding", "alarms", "stale_after", "procedure", "probes"},
}
NEEDED = {"sensor": "relay", "host": "consist"}
MAX_PERIOD_S = 3600


def check(config: Config) -> Faults:
    for table in sorted(config.model_fields_set - TABLES):
        yield SettingError((table,), f"a {config.role} routes no packets; remove it")
    if not (settings := config.sensornet):
        yield SettingError(("sensornet",), f"a {config.role} needs this table; add it")
        return
    for key in sorted(settings.model_fields_set & set().union(*KEYS.values()) - KEYS[config.role]):
        roles = " or ".join(role for role, keys in KEYS.items() if key in keys)
        yield SettingError(("sensornet", key), f"it is for a {roles}; remove it")
    if (needed := NEEDED.get(config.role)) and not getattr(settings, needed):
        yield SettingError(("sensornet", needed), f"a {config.role} needs it; add it")
    if settings.stale_after is not None and settings.stale_after <= settings.period:
        yield SettingError(
            ("sensornet", "stale_after"), "every reading would go stale; make it over the period"
        )
    if bool(settings.radio.interface) == bool(settings.radio.serial):
        yield SettingError(("sensornet", "radio"), "give either interface or serial")
    yield from check_rounds(("sensornet",), settings, settings.radio)


def check_rounds(key: Key, rounds: Rounds, air: Air) -> Faults:
    if not 1 <= rounds.period <= MAX_PERIOD_S:
        yield SettingError((*key, "period"), "it must be from 1s to 1h")
    if rounds.doze and rounds.procedure == "stepwise":
        yield SettingError((*key, "doze"), "the stepwise procedure cannot wake a relay; remove it")
    if (longest_s := air.airtime_s(air.frame)) > min(air.burst, air.duty):
        yield SettingError(
            (*key, "radio", "frame"),
            f"a frame takes {longest_s:.3f} s, which is over the burst or duty; make it smaller",
        )
