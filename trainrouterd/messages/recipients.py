"""What the name that an application gives as `to` stands for. No I/O, and no clock.

A name that we have never heard of is let through, since that router or formation may yet come.
One that is plainly something else is refused, or its message would wait for ever.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from ipaddress import IPv4Address

from trainrouterd.config.models import Config
from trainrouterd.errors import UserError

_LIKE_A_NUMBER = re.compile(r"\d+[^\W\d_]?\d*")  # 9012, 1234M, 1A23
FROM_A_TRAIN = "a train can send only to a wayside or ground router"


def on_board(to: str, config: Config, met: Collection[str]) -> str:
    """`met` are the routers that the train has heard of, besides those in its config."""
    routers = {*met, *_configured(config)}
    if to not in routers:
        _refuse_the_impossible(to, config, routers)
        if _LIKE_A_NUMBER.fullmatch(to):
            raise UserError(f"to: {to} looks like a train number, and {FROM_A_TRAIN}")
    return to


def on_the_ground(
    to: str, config: Config, routers: Collection[str], numbers: Mapping[str, str | None]
) -> str:
    """For a name that is no known train's. `numbers` has every formation, with its train number.

    A train chooses its own number. So that it cannot catch what is meant for a car such as b1 that
    has yet to call, a number that begins with a letter must be given in capitals.
    """
    if to in (routers := {*routers, *_configured(config)}):
        return to
    wanted = to.upper() if to[0].isdigit() else to
    if holders := sorted(each for each, number in numbers.items() if number == wanted):
        if len(holders) > 1:
            raise UserError(f"to: {to} is set in {' and '.join(holders)}; name the formation")
        return holders[0]
    _refuse_the_impossible(to, config, {*routers, *numbers, *filter(None, numbers.values())})
    if _LIKE_A_NUMBER.fullmatch(to):
        raise UserError(f"to: no train runs as {to} now, and no formation or router has that name")
    return to


def _configured(config: Config) -> set[str]:
    called = {name for medium in config.media.values() for name in medium.connect if name}
    in_areas = {name for area in config.areas for name in area.routers}
    return called | in_areas | {section.router for section in config.sections}


def _refuse_the_impossible(to: str, config: Config, known: Collection[str]) -> None:
    folded, fix = to.casefold(), "name a router or a formation"
    if folded in (config.name.casefold(), config.party.casefold()):
        raise UserError(f"to: {to} is this router; name another")
    if alike := [name for name in known if name.casefold() == folded]:
        raise UserError(f'to: {to} is not known here; did you mean "{min(alike)}"?')
    with suppress(ValueError):
        raise UserError(f"to: {IPv4Address(to)} is an address; {fix}")
    if config.dns and folded.rstrip(".").endswith(f".{config.dns.zone.casefold().rstrip('.')}"):
        raise UserError(f"to: {to} is a host's name; {fix}")
