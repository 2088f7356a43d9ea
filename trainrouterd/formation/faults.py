"""What can be wrong with a train's wiring or identities, in words for the depot.

Every car must word a fault alike, from whichever side it looks, so lists are sorted.
"""

from collections.abc import Iterable
from typing import NamedTuple

from trainrouterd.config.addressing import MAX_RELATIVE, Plan
from trainrouterd.formation.hello import VERSION, Car, Side


class Fault(NamedTuple):
    kind: str
    message: str


def swapped_cables(formation: str, suspects: Iterable[int]) -> Fault:
    cars = " or ".join(f"car {number}" for number in sorted(suspects))
    return Fault(
        "swapped_cables",
        f"The two inter-car cables are swapped in {cars} of formation {formation}. No traffic"
        " passes that car. Exchange the cables in its router's low and high ports: each high port"
        " must lead to the next car's low port.",
    )


def repeated_car(formation: str, number: int) -> Fault:
    return Fault(
        "repeated_car",
        f"Two cars of formation {formation} both have the number {number}. No traffic passes"
        " between them. Correct formation.car in one router's file, or formation.name if it belongs"
        " to another formation, and restart that router.",
    )


def same_name_coupled(formation: str, one: int, other: int) -> Fault:
    return Fault(
        "same_name",
        f"Two formations are both named {formation}. No traffic passes their coupling, between"
        f" car {min(one, other)} and car {max(one, other)}. Correct formation.name in every router"
        " of one formation, and restart them.",
    )


def same_name_apart(formation: str) -> Fault:
    return Fault(
        "same_name",
        f"Two formations in this train are both named {formation}. Traffic passes, but they could"
        " not be coupled to each other. Correct formation.name in every router of one formation,"
        " and restart them.",
    )


def moved_car(stray: Car, neighbours: Iterable[Car], is_passed: bool) -> Fault:
    one, other = sorted(neighbours, key=lambda car: car.number)
    effect = (
        "Traffic passes through it, but none to or from its own LAN."
        if is_passed
        else "It parts the formation in two, because it or a car beside it runs an older release."
    )
    return Fault(
        "moved_car",
        f"The car between cars {one.number} and {other.number} of formation {one.formation} calls"
        f" itself {stray}. {effect} In that one router's file, set formation.name to"
        f" {one.formation} and formation.car to a free number, and restart it.",
    )


def car_apart(formation: str, number: int) -> Fault:
    return Fault(
        "moved_car",
        f"Car {number} of formation {formation} stands apart from the rest of that formation, and"
        " counts as a formation of its own. If it was moved, correct formation.name and"
        " formation.car in that one router's file, and restart it.",
    )


def loop(ends: Iterable[tuple[Car, Side]]) -> Fault:
    one, other = sorted(f"the {port} port of {car}" for car, port in ends)
    return Fault(
        "loop",
        f"The inter-car cables form a loop. The cable between {one} and {other} is not used. Unplug"
        " it, or whichever cable joins the two ends of the train.",
    )


def formation_too_long(formation: str, most: int, first_extra: int) -> Fault:
    return Fault(
        "too_long",
        f"Formation {formation} has more than {most} cars. No traffic passes the low port of car"
        f" {first_extra}. Give the cars from there on another formation.name.",
    )


def train_too_long(reach: int) -> Fault:
    fix = "Shorten the train" if reach == MAX_RELATIVE else "Raise formation.max_formations"
    return Fault(
        "too_long",
        f"More than {reach} formations lie to one side. Those further away have no address"
        f" from here. {fix} to reach them.",
    )


def other_plan(side: Side, neighbour: Car, theirs: Plan, ours: Plan) -> Fault:
    return Fault(
        "other_plan",
        f"On the {side} port, {neighbour} calls its own formation {theirs.first_byte}."
        f"{theirs.offset}.x.x, but this car says {ours.first_byte}.{ours.offset}.x.x. No traffic"
        " passes. Give both the same formation.first_byte and formation.offset.",
    )


def other_version(side: Side, theirs: int) -> Fault:
    return Fault(
        "other_version",
        f"The router on the {side} port speaks inter-car version {theirs}, and this one version"
        f" {VERSION}. No traffic passes. Upgrade the older router.",
    )
