"""Takes out of a failing scenario whatever the failure does not need."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from typing import Any

from pydantic import ValidationError

from netlab.namespaces import LabError
from netlab.scenario import Scenario
from netlab.swarm.rules import Breach, check, length_of
from netlab.wiring.configs import Settings

MOST_TRIES = 250

Cut = Callable[[Settings], object]


def settings_of(scenario: Scenario) -> Settings:
    return scenario.model_dump(mode="json", exclude_defaults=True)


def shortened(scenario: Scenario, breach: Breach) -> tuple[Scenario, Breach]:
    """It still breaks the same rule."""
    tries, is_shorter = MOST_TRIES, True
    while is_shorter:
        is_shorter = False
        for cut in _cuts(scenario):
            with suppress(LabError, ValidationError, LookupError, ValueError):
                cut(settings := deepcopy(settings_of(scenario)))
                if tries and (shorter := Scenario(**settings)) != scenario:
                    tries -= 1
                    if (found := check(shorter)) and found.rule == breach.rule:
                        scenario, breach, is_shorter = shorter, found, True
    return scenario, breach


def _cuts(scenario: Scenario) -> Iterator[Cut]:
    """The largest first. Each may no longer apply, once an earlier one has been made."""
    whole = settings_of(scenario)
    for share in (0.125, 0.25, 0.5, 0.75, 0.9):
        yield _ending_at(round(share * length_of(scenario)))
    for name in reversed(scenario.formations):
        yield _without(name, *(f"{name}{car}" for car in scenario.formations[name].cars))
    yield from (_removing("traffic", name) for name in scenario.traffic)
    subjects = dict.fromkeys(event.do.split()[1] for event in scenario.events)
    yield from (
        _without_events(lambda event, it=it: event["do"].split()[1] == it) for it in subjects
    )
    yield from (_without_events(pair.__contains__) for pair in _pairs(whole.get("events", [])))
    yield from (_without(name) for name in scenario.links)
    for key in ("stalls", "waysides"):
        yield _removing(key)
    for name, link in whole.get("links", {}).items():
        yield from (_removing("links", name, key) for key in link if key not in ("rate", "trace"))
    for group, settings in scenario.config.items():
        for table, entries in settings.items():
            yield from (_removing("config", group, table, key) for key in entries)


def _pairs(events: list[Settings]) -> Iterator[list[Settings]]:
    """Each event with the next one that is about the same thing."""
    for number, event in enumerate(events):
        subject = event["do"].split()[1].split(":")[0]
        later = (e for e in events[number + 1 :] if e["do"].split()[1].split(":")[0] == subject)
        yield [event, next(later, event)]


def _ending_at(seconds: float) -> Cut:
    def cut(settings: Settings) -> None:
        _without_events(lambda event: event["at"] >= seconds)(settings)
        settings["traffic"] = {
            name: flow | {"seconds": round(min(flow["seconds"], seconds - flow.get("start", 0)), 2)}
            for name, flow in settings["traffic"].items()
            if flow.get("start", 0) < seconds
        }

    return cut


def _without_events(is_gone: Callable[..., bool]) -> Cut:
    return lambda settings: settings.update(
        events=[event for event in settings.get("events", []) if not is_gone(event)]
    )


def _removing(*path: str) -> Cut:
    def cut(settings: Any) -> None:
        for key in path[:-1]:
            settings = settings[key]
        del settings[path[-1]]

    return cut


def _without(*names: str) -> Cut:
    """A formation with its routers, or a link, and all that names them."""

    def cut(settings: Settings) -> None:
        links = settings.get("links", {})
        gone = {*names, *(name for name in links if links[name]["router"] in names)}
        tables = [settings.get(key, {}) for key in ("formations", "links", "config")]
        for table in tables + [each.get("media", {}) for each in tables[-1].values()]:
            for name in gone & table.keys():
                del table[name]
        _without_events(lambda e: bool(gone & {*e["do"].replace(":", " ").split()}))(settings)
        settings["traffic"] = {
            name: flow
            for name, flow in settings["traffic"].items()
            if gone.isdisjoint(flow[end].rpartition("-")[0] for end in ("sender", "receiver"))
        }

    return cut
