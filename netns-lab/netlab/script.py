"""What happens to a scenario over time: its events, and its routers' stalls."""

import heapq
import random
import shlex
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import click
from pydantic import Field, field_validator

from netlab.conditions import Table
from netlab.namespaces import LabError
from netlab.verbs import verbs

if TYPE_CHECKING:
    from netlab.scenario import Scenario
    from netlab.stage import Stage

STALL_S = 0.05, 0.2
BETWEEN_STALLS_S = 2  # on average


class Event(Table):
    at: Annotated[float, Field(ge=0, le=1e7)]
    do: str
    """One of the lab's commands, as in "link lte --cut both"."""

    @field_validator("do")
    @classmethod
    def _is_a_command(cls, line: str) -> str:
        _parsed(line)
        return line

    def happen(self, stage: "Stage") -> None:
        context = _parsed(self.do)
        context.obj = lambda: stage
        try:
            context.command.invoke(context)
        except LabError as error:
            raise LabError(f"the event at {self.at:g} s, {self.do!r}: {error}") from None


def _parsed(line: str) -> click.Context:
    verb, *words = shlex.split(line) or [""]
    if verb not in verbs.commands:
        raise ValueError(f"begin with one of {', '.join(sorted(verbs.commands))}")
    try:
        return verbs.commands[verb].make_context(verb, words, help_option_names=[])
    except click.ClickException as error:
        raise ValueError(error.format_message()) from None


def events_of(scenario: "Scenario") -> Iterator[Event]:
    """In order. With stalls, they never end."""
    stalls = [_stalls(scenario.seed, router) for router in scenario.stalls]
    events = sorted(scenario.events, key=lambda event: event.at)
    return heapq.merge(events, *stalls, key=lambda event: event.at)


def _stalls(seed: int, router: str) -> Iterator[Event]:
    chance, at = random.Random(f"{seed} {router} stalls"), 0.0
    while True:
        at += chance.expovariate(1 / BETWEEN_STALLS_S)
        yield Event.model_construct(at=at, do=f"freeze {router}")
        at += chance.uniform(*STALL_S)
        yield Event.model_construct(at=at, do=f"thaw {router}")


def play(lab: "Stage", began: float) -> None:
    """In real time."""
    scenario = lab.state.scenario
    try:
        for event in events_of(scenario):
            time.sleep(max(0, began + event.at - lab.now))
            event.happen(lab)
    except KeyboardInterrupt:
        for router in scenario.routers:
            lab.thaw(router)
