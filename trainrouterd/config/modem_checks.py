"""Rules for a medium's roaming, stretches, recovery and TCP port."""

import math
from collections.abc import Iterator, Sequence

from trainrouterd.config.models import Config, Medium
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import SettingError

LEAST_HUNG_AFTER_S = 5
FOR_A_MODEM = {"roaming", "roaming_cost", "roaming_quota", "hung_after", "hung_command", "witness"}


def check(config: Config) -> Iterator[SettingError]:
    for name, medium in config.media.items():
        for key, fault in _door(config, medium) if medium.listen else _caller(config, medium):
            yield SettingError(("media", name, *key), fault)


def _door(config: Config, medium: Medium) -> Iterator[tuple[tuple[str], str]]:
    if medium.tcp_port and config.http and medium.tcp_port == config.http.listen.port:
        assert medium.listen
        ours, theirs = medium.listen.address, config.http.listen.address
        if ours == theirs or ours.is_unspecified or theirs.is_unspecified:
            yield ("tcp_port",), "http.listen has that port; give each its own port or address"


def _caller(config: Config, medium: Medium) -> Iterator[tuple[tuple[str | int, ...], str]]:
    given = medium.model_fields_set
    for key in sorted(given & FOR_A_MODEM) if not medium.interface else ():
        yield (key,), "a modem is found by its interface; add interface"
    for key in sorted(given & {"roaming_cost", "roaming_quota"}) if not medium.roaming else ():
        yield (key,), "roaming is false, so it would never apply; remove one"
    if medium.hung_after < LEAST_HUNG_AFTER_S:
        yield ("hung_after",), f'the least is "{LEAST_HUNG_AFTER_S}s"; or write "off"'
    for key in sorted(given & {"hung_command", "witness"}) if math.isinf(medium.hung_after) else ():
        yield (key,), 'hung_after is "off", so it would never be used; remove one'
    if "stretches" in given and not medium.stretches:
        yield ("stretches",), "the list is empty; list a stretch, or leave the key out"
    if medium.stretches and not config.position and config.ritp.lead is not False:
        yield ("stretches",), "they need the train's position; add [position]"
    for index, stretch in enumerate(medium.stretches):
        if stretch.start >= stretch.end:
            yield ("stretches", index, "end"), "it must be a higher post than start"


def check_lines(config: Config, lines: Sequence[str]) -> None:
    """A slip in a line's name would keep a medium off for good."""
    for name, medium in config.media.items():
        for index, stretch in enumerate(medium.stretches):
            if stretch.line and stretch.line not in lines:
                key = "media", name, "stretches", index, "line"
                raise SettingError(key, f"there is no such line; {suggestion(stretch.line, lines)}")
