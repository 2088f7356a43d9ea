"""Whether a running router does its job, judged from the same topics that `show` prints.

A fault is a state in which packets or readings cannot get through. A warning is one in which they
do, with less to spare, or in which something beside them has failed.
"""

from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Network
from typing import Any, Literal, NamedTuple

from trainrouterd.config.addressing import USUAL_PREFIX, last_car, spell_cars
from trainrouterd.config.models import Config
from trainrouterd.formation import warnings
from trainrouterd.ground.pool import first_free

Row = dict[str, Any]
Topics = Mapping[str, Callable[[], Any]]
Verdict = Literal["ok", "warning", "fault"]

MAX_NAMED = 10  # of one kind, since a ground router has a whole fleet
WORKING = "up", "returning"


class Finding(NamedTuple):
    check: str
    verdict: Verdict
    message: str


def judge(check: str, good: object, if_good: str, verdict: Verdict, if_bad: str) -> Finding:
    return Finding(check, "ok", if_good) if good else Finding(check, verdict, if_bad)


def _modem(modem: dict[str, Any]) -> Iterator[str]:
    if modem["kind"] and modem["problem"]:
        yield modem["problem"]
    if (why := modem["unknown_because"]) and modem["minds_roaming"] and not modem["state"]:
        yield f"its settings for roaming do nothing, since {why}"
    elif why and modem["kind"]:
        yield why
    if (last := modem["last_remedy"]) and last["problem"]:
        yield f"it hung, and the {last['remedy']} failed: {last['problem']}"


def examine(config: Config, topics: Topics) -> Iterator[Finding]:
    def shown(topic: str) -> Any:
        return topics[topic]() if topic in topics else None

    yield from _settings(shown("about"))
    if config.formation:
        [train] = shown("trains")
        yield from _formation(shown("formation"), train["block"])
        yield from _ground_from_a_car(config, train, shown("links"))
    elif config.is_router:
        yield from _links(shown("links"))
        yield from _routes(config, shown("routes") or [])
        if config.role == "ground":
            yield from _fleet(config, shown("trains"))
    else:
        yield from _freight(shown("radio"), shown("consist"))
    for quota in (each for each in shown("quotas") or () if each["over_quota"]):
        plan, when = ("roaming quota", " while it roams") if quota["for_roaming"] else ("quota", "")
        bad = f"{quota['medium']} is past its {plan}, and carries only some priorities{when}"
        yield Finding("quotas", "warning", bad)
    for modem in shown("modems") or ():
        yield from (Finding("modems", "warning", f"{modem['medium']}: {e}") for e in _modem(modem))
    if (position := shown("position")) and position["state"] == "unknown":
        why = [
            f"; {each['name']}: {each['problem']}"
            for each in position["sources"]
            if each["problem"]
        ]
        yield Finding("position", "warning", "the position is unknown" + "".join(why))
    for feed in (each for each in shown("feeds") or () if each["problem"]):
        yield Finding("feeds", "warning", f"{feed['name']}: {feed['problem']}")
    for zone in shown("zones") or ():
        if zone["problem"]:
            yield Finding("zones", "fault", f"{zone['name']}: {zone['problem']}")
        if zone["reaches_ground"] is False:
            bad = f"{zone['name']}: the ground router has no port for it, so it stays on board"
            yield Finding("zones", "ok" if zone["guests"] is None else "fault", bad)
    if (multicast := shown("multicast")) and multicast["problem"]:
        yield Finding("multicast", "warning", f"none passes the LAN: {multicast['problem']}")


def _few(check: str, messages: list[str]) -> Iterator[Finding]:
    yield from (Finding(check, "warning", each) for each in messages[:MAX_NAMED])
    if len(messages) > MAX_NAMED:
        yield Finding(check, "warning", f"and {len(messages) - MAX_NAMED:,} more of that kind")


def _settings(about: Row) -> Iterator[Finding]:
    if problem := about["config_problem"]:
        fate = "undone" if about["undone"] else "refused"
        yield Finding("settings", "warning", f"the last reload was {fate}: {problem}")
    if about["confirm_within_s"] is not None:
        yield Finding("settings", "warning", "they are on trial; run `trainrouterctl confirm`")
    if waiting := about["needs_restart"]:
        yield Finding("settings", "warning", f"a restart is needed for {'; '.join(waiting)}")


def _formation(view: Row, block: str | None) -> Iterator[Finding]:
    name, missing, outside = view["formation"], view["missing_cars"], view["cars_outside_block"]
    yield from (Finding("formation", "fault", fault["message"]) for fault in view["faults"])
    if missing:
        yield Finding("cars", "fault", warnings.missing(name, missing))
    else:
        [cars] = (each["cars"] for each in view["formations"] if not each["relative"])
        yield Finding("cars", "ok", f"formation {name} has {spell_cars(cars)}")
    for cable in view["cables_down"]:
        yield Finding("cables", "warning", cable["message"])
    if block and outside:
        yield Finding("block", "fault", warnings.outside_block(name, outside, IPv4Network(block)))
    elif block:
        yield Finding("block", "ok", f"{block} holds every car")


def _ground_from_a_car(config: Config, train: Row, links: list[Row]) -> Iterator[Finding]:
    """A car that stands by, or has no radio, has no link of its own to show."""
    if links:
        yield from _links(links)
    elif config.ritp.routes or config.media:
        bad = "no link is up in any car that this one reaches, so the ground is out of reach"
        yield judge("links", train["reachable"], "another car has a link up", "fault", bad)
    if (
        train["reachable"]
        and not train["block"]
        and (car := max(train["cars"])) > last_car(USUAL_PREFIX)
    ):
        bad = f"the lead has not said whether the block holds car {car}; see `show trains` there"
        yield Finding("block", "warning", bad)
    if train["reachable"] and not config.ritp.routes:
        bad = "ritp.routes is empty, so this car's terminals cannot reach the ground"
        yield Finding("routes", "warning", bad)


def _links(links: list[Row]) -> Iterator[Finding]:
    """Only those that this router calls have a `problem`. A train's is down in every tunnel."""
    up = sum(link["state"] in WORKING for link in links)
    bad = "no link is up" if links else "no link is up, and no router has called"
    yield judge("links", up, f"{up:,} of {len(links):,} are up", "fault", bad)
    yield from _few(
        "links",
        [
            f"{link['medium']} to {link['peer'] or link['endpoint']} is {link['state']}: "
            + ("it is out of section" if link["out_of_section"] else link["problem"])
            for link in links
            if link["problem"]
            and not (
                up and (link["out_of_section"] or link.get("barred") or link["state"] == "stalled")
            )
        ],
    )


def _routes(config: Config, routes: list[Row]) -> Iterator[Finding]:
    if config.role == "wayside":
        grounds = [row["to"] for row in routes if row["kind"] == "ground" and row["by"]]
        bad = "no ground router is in reach, so trains reach only the wayside"
        yield judge("routes", grounds, f"it reaches {', '.join(grounds)}", "fault", bad)
    lost = [row["to"] for row in routes if row["kind"] != "train" and not row["by"]]
    yield from _few("routes", [f"the router {name} is out of reach" for name in lost])


def _fleet(config: Config, trains: list[Row]) -> Iterator[Finding]:
    """A train's troubles are no fault of this router, except for a block that is too small."""
    outside = [train for train in trains if train["cars_outside_block"]]
    for count, train in enumerate(outside[:MAX_NAMED], start=1):
        cars, block = train["cars_outside_block"], IPv4Network(train["block"])
        more = f" So it is with {len(outside) - count:,} more." * (
            count == MAX_NAMED < len(outside)
        )
        yield Finding(
            "block", "fault", warnings.outside_block(train["formation"], cars, block) + more
        )
    for check, key, words in (
        ("cars", "missing_cars", "formation {} is missing {}"),
        ("cables", "cars_with_cable_down", "formation {} has a cable down at {}"),
    ):
        found = [words.format(t["formation"], spell_cars(t[key])) for t in trains if t[key]]
        yield from _few(check, found)
    if pool := config.pool:
        taken = sorted(IPv4Network(train["block"]) for train in trains)
        if not any(first_free(network, pool.prefix, taken) for network in pool.networks):
            bad = "no block is left for a new formation; add to pool.networks"
            yield Finding("block", "warning", bad)
    elif not trains:
        yield Finding("block", "fault", "no formation has a block; add [pool], or [blocks]")


def _freight(radio: Row | None, consist: Row | None) -> Iterator[Finding]:
    if radio and radio["problem"]:
        yield Finding("radio", "fault", radio["problem"])
    if not consist:
        return
    cars = consist["cars"]
    if consist["problem"]:
        yield Finding("consist", "warning" if cars else "fault", consist["problem"])
    heard = sum(car["state"] == "heard" for car in cars)
    yield judge(
        "consist", heard, f"{heard} of {len(cars)} cars are heard", "fault", "no car is heard"
    )
    silent = [f"car {car['car']} is silent" for car in cars if car["state"] == "silent"]
    yield from _few("consist", silent)
