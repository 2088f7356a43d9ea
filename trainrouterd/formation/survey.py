"""Reads the chain of cars: which formations it holds, and which of its links must not be used.

Every car hears the same chain, whatever is wrong with it, and applies the same rules. So the two
ends of a faulty link agree to block it, with no election, and the links that remain form a line,
on which no packet can circulate. Each rule must therefore give the same answer from either
direction and from any car.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from trainrouterd.config.addressing import MAX_RELATIVE
from trainrouterd.formation import faults
from trainrouterd.formation.chain import MAX_CARS, Chain, Placed
from trainrouterd.formation.faults import Fault
from trainrouterd.formation.hello import Car, Side
from trainrouterd.formation.strays import find_gaps


class Formation(NamedTuple):
    relative: int
    name: str
    cars: tuple[int, ...]
    """In order from our low end."""
    turned: bool


class Survey(NamedTuple):
    formations: tuple[Formation, ...]
    """Those that we can reach, from our low end."""
    open_sides: frozenset[Side]
    faults: tuple[Fault, ...]
    strays: frozenset[int] = frozenset()
    """The routers of cars that stand inside another formation. They only pass packets on."""


Cuts = Iterator[tuple[int, Fault]]
"""Faults, each with the position of the car whose link to the car before it is blocked."""


def survey(own: Car, beyond: dict[Side, Sequence[Car]], reach: int = MAX_RELATIVE) -> Survey:
    """`beyond` has the cars on each side of ours, nearest first."""
    chain, found = _lay_out(own, beyond)
    closed, unclosed = ([], []) if found else find_gaps(chain)
    found += [faults.moved_car(car, gap.neighbours, True) for gap in closed for car in gap.strays]
    found += [
        faults.moved_car(car, gap.neighbours, False) for gap in unclosed for car in gap.strays
    ]
    strays = frozenset(car.router for gap in closed for car in gap.strays)
    # A stray looks at the train's faults from the last car before it that is none.
    here = next(index for index, placed in enumerate(chain) if placed.car.router == own.router)
    here -= sum(placed.car.router in strays for placed in chain[: here + 1])
    chain = [placed for placed in chain if placed.car.router not in strays]

    start, end = 0, len(chain)
    for offset, run in _runs(chain):
        for position, fault in _cuts(run):
            found.append(fault)
            cut = offset + position
            start, end = (max(start, cut), end) if cut <= here else (start, min(end, cut))

    formations = _number(chain[start:end], here - start)
    explained = {car.formation for gap in unclosed for car in (*gap.neighbours, *gap.strays)}
    found += _repeated_names([each for each in formations if each.name not in explained])
    reachable = tuple(each for each in formations if abs(each.relative) <= reach)
    if len(reachable) < len(formations):
        found.append(faults.train_too_long(reach))
    is_open = {Side.LOW: start < here, Side.HIGH: here + 1 < end}
    if own.router in strays:
        reachable = (Formation(0, own.formation, (own.number,), turned=False),)
        is_open[Side.LOW] = is_open[Side.HIGH]
    open_sides = frozenset(side for side in Side if is_open[side])
    return Survey(reachable, open_sides, tuple(sorted(set(found))), strays)


def _repeated_names(formations: list[Formation]) -> Iterator[Fault]:
    for name, count in Counter(each.name for each in formations).items():
        if count > 1:
            *others, largest = sorted(
                (each.cars for each in formations if each.name == name), key=len
            )
            if len(largest) > 1 and all(len(cars) == 1 for cars in others):
                yield from (faults.car_apart(name, number) for [number] in others)
            else:
                yield faults.same_name_apart(name)


def _lay_out(own: Car, beyond: dict[Side, Sequence[Car]]) -> tuple[Chain, list[Fault]]:
    """The cars from our low end to our high end. A ring is opened at one link."""
    arms = {side: [Placed(car, turned=car.near is side) for car in beyond[side]] for side in Side}
    us = Placed(own, turned=False)
    for side, arm in arms.items():
        routers = [placed.car.router for placed in arm]
        if own.router in routers:
            ring = [us, *arm[: routers.index(own.router)]]
            return _open_ring(ring if side is Side.HIGH else ring[::-1])
    return [*reversed(arms[Side.LOW]), us, *arms[Side.HIGH]], []


def _open_ring(ring: Chain) -> tuple[Chain, list[Fault]]:
    def blame(position: int) -> tuple[bool, int, bool, list[int]]:
        """Spare the inside of formations, and then the links that were there first."""
        before, after = ring[position - 1], ring[position]
        coupling = before.car.formation != after.car.formation
        newest = (
            before.port_toward(Side.HIGH) in before.car.closed_loop
            or after.port_toward(Side.LOW) in after.car.closed_loop
        )
        jump = 0 if coupling else abs(before.car.number - after.car.number)
        ports = sorted(
            2 * placed.car.router + (placed.port_toward(side) is Side.HIGH)
            for placed, side in ((before, Side.HIGH), (after, Side.LOW))
        )
        return coupling, jump, newest, ports

    position = max(range(len(ring)), key=blame)
    before, after = ring[position - 1], ring[position]
    ends = (before.car, before.port_toward(Side.HIGH)), (after.car, after.port_toward(Side.LOW))
    return ring[position:] + ring[:position], [faults.loop(ends)]


def _runs(chain: Chain) -> Iterator[tuple[int, Chain]]:
    """Each stretch of cars that give the same formation name, and where it starts."""
    offset = 0
    for _, group in groupby(chain, key=lambda placed: placed.car.formation):
        run = list(group)
        yield offset, run
        offset += len(run)


def _cuts(run: Chain) -> Cuts:
    name = run[0].car.formation
    pieces = [list(group) for _, group in groupby(run, key=lambda placed: placed.turned)]
    offset = 0
    for index, piece in enumerate(pieces):
        if index:
            yield offset, _facing_fault(run, pieces[index - 1], piece)
        numbers = [placed.car.number for placed in piece]
        if piece[0].turned:
            cuts = _number_cuts(name, numbers[::-1])
            yield from ((offset + len(piece) - position, fault) for position, fault in cuts)
        else:
            yield from (
                (offset + position, fault) for position, fault in _number_cuts(name, numbers)
            )
        offset += len(piece)


def _facing_fault(run: Chain, before: Chain, after: Chain) -> Fault:
    """Two cars of one name meet high to high, or low to low."""
    one, other = before[-1], after[0]
    name = one.car.formation
    if {placed.car.number for placed in before} & {placed.car.number for placed in after}:
        return faults.same_name_coupled(name, one.car.number, other.car.number)
    facing = Counter(placed.turned for placed in run)
    fewest = min(facing.values())
    odd = [placed.car.number for placed in (one, other) if facing[placed.turned] == fewest]
    return faults.swapped_cables(name, odd)


def _number_cuts(name: str, numbers: list[int]) -> Cuts:
    """Split cars that face one way, given from their own low end, into possible formations."""
    start = 0
    for index, number in enumerate(numbers):
        if number in numbers[start:index]:
            # Where one formation ends and the next begins, the numbers jump furthest.
            first = numbers.index(number, start)
            jumps = enumerate(pairwise(numbers[first : index + 1]), start=first + 1)
            _, cut = max((abs(one - other), position) for position, (one, other) in jumps)
            if len(set(numbers[start:cut]) & set(numbers[cut:])) > 1:
                yield cut, faults.same_name_coupled(name, numbers[cut - 1], numbers[cut])
            else:
                yield cut, faults.repeated_car(name, number)
            start = cut
        elif index - start == MAX_CARS:
            yield index, faults.formation_too_long(name, MAX_CARS, number)
            start = index


def _number(chain: Chain, here: int) -> list[Formation]:
    runs = list(_runs(chain))
    ours = max(index for index, (offset, _) in enumerate(runs) if offset <= here)
    return [
        Formation(
            relative=index - ours,
            name=run[0].car.formation,
            cars=tuple(placed.car.number for placed in run),
            turned=run[0].turned,
        )
        for index, (_, run) in enumerate(runs)
    ]
