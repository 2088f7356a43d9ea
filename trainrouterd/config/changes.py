"""Compares a new config with the one in force, and says which differences can be applied now."""

from typing import Any, NamedTuple

from pydantic import BaseModel

from trainrouterd.config.models import Config
from trainrouterd.errors import Key

LIVE = """
areas cab classes feeds guard hosts limits line messages multicast pool ports post publishers
sections sensors blocks.* dns.forward http.certificate http.key http.token_file media.*.connect
media.*.cost media.*.shape media.*.shape_back media.*.copy_dscp sensornet.alarms
media.*.lend media.*.quota media.*.quota_reset_day media.*.quota_priority position.lines
media.*.roaming media.*.roaming_cost media.*.roaming_quota media.*.stretches media.*.witness
media.*.hung_after media.*.hung_command
trust.ca trust.certificate trust.key trust.revoked sensornet.stale_after
allow zones.main zones.*.best_priority zones.*.coupled_priority zones.*.couplings
zones.*.guest_rate zones.*.hosts zones.*.multicast zones.*.name_servers
""".split()  # noqa: SIM905
ABSENT = object()


class Changes(NamedTuple):
    config: Config
    """The one in force, with what can be applied."""
    applied: list[str]
    needs_restart: list[str]


def is_live(key: Key) -> bool:
    patterns = (pattern.split(".") for pattern in LIVE)
    return any(
        len(key) >= len(parts) and all(p in ("*", k) for p, k in zip(parts, key, strict=False))
        for parts in patterns
    )


def compare(old: Config, new: Config) -> Changes:
    applied: list[str] = []
    waiting: list[str] = []

    def settle(key: Key, before: Any, after: Any) -> Any:
        if isinstance(before, BaseModel) and isinstance(after, BaseModel):
            count, fields = len(waiting), type(before).model_fields
            update = {
                name: settle(
                    (*key, each.alias or name), getattr(before, name), getattr(after, name)
                )
                for name, each in fields.items()
            }
            changed = {n: value for n, value in update.items() if value is not getattr(before, n)}
            if not changed:
                return before
            return after if len(waiting) == count else before.model_copy(update=changed)
        if isinstance(before, dict) and isinstance(after, dict) and key[-1] != "connect":
            merged = {
                name: settle((*key, name), before.get(name, ABSENT), after.get(name, ABSENT))
                for name in [*after, *(name for name in before if name not in after)]
            }
            merged = {name: value for name, value in merged.items() if value is not ABSENT}
            if key == ("classes",) and merged == before and list(merged) != list(before):
                applied.append("classes: their order")
                return merged
            return before if merged == before else merged
        if before == after:
            return before
        # A train's block can only grow; the cab's parts and TLS are set up only at the start.
        is_fixed = key == ("areas",) and not before
        if key[0] == "blocks" and before is not ABSENT:
            is_fixed = after is ABSENT or after.prefixlen >= before.prefixlen
        is_fixed |= key[:2] in (("http", "certificate"), ("http", "key")) and not (before and after)
        live = is_live(key) and not is_fixed
        how = (
            "added"
            if before in (ABSENT, None)
            else "removed"
            if after in (ABSENT, None)
            else "changed"
        )
        (applied if live else waiting).append(f"{'.'.join(map(str, key))}: {how}")
        return after if live else before

    return Changes(settle((), old, new), applied, waiting)
