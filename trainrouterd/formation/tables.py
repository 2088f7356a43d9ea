"""Turns what discovery has found into the fast path's tables."""

from collections.abc import Iterable

from trainrouterd.config import models
from trainrouterd.config.addressing import Plan, tag_of
from trainrouterd.fastpath.core import CarPort, Directory, Mapping, Pipeline
from trainrouterd.formation.discovery import Discovery
from trainrouterd.formation.hello import Side
from trainrouterd.formation.survey import Formation


def crossing(plan: Plan, out_by: Side, in_by: Side) -> Mapping:
    """The rewrite out by an end of sign s and in by one of sign t: r' = -s·t·(r - s)."""
    own = plan.first_byte << 8 | plan.offset
    first, last = own - plan.reach, own + plan.reach
    sign = -out_by * in_by
    add = own - sign * (own + out_by)
    return Mapping(
        host_bits=16, first=first, last=last, sign=sign, add=add, lowest=first, highest=last
    )


def couplings_toward(plan: Plan, formations: Iterable[Formation], relative: int) -> list[Mapping]:
    """The rewrites that a packet meets between our formation and that one, in order."""
    step = 1 if relative > 0 else -1
    onward = {each.relative: -step if each.turned else step for each in formations}
    return [
        crossing(plan, Side(onward[here]), Side(-onward[here + step]))
        for here in range(0, relative, step)
    ]


def port_on(pipeline: Pipeline, side: Side) -> CarPort:
    return pipeline.low if side is Side.LOW else pipeline.high


def install(pipeline: Pipeline, settings: models.Formation, discovery: Discovery) -> None:
    directory = Directory(int(settings.plan.router(settings.car)), settings.plan.reach)
    for formation in discovery.survey.formations:
        directory.add_formation(formation.relative, tag_of(formation.name), formation.cars)
    directory.radio_car = discovery.radio_car()
    directory.is_stray = discovery.is_stray
    pipeline.set_directory(directory)

    for side in Side:
        port, hearing = port_on(pipeline, side), discovery.hearing[side]
        heard = discovery.neighbours[side].hello if side in discovery.neighbours else None
        if heard:
            port.meet(hearing.neighbour, heard.takes_numbered, hearing.endpoints())
        else:
            port.meet(0, False, {})
        if side not in discovery.survey.open_sides:
            port.part()
            continue
        assert heard
        car = heard.cars[0]
        coupling = crossing(settings.plan, side, car.near) if discovery.is_coupling(side) else None
        mtu = discovery.link_mtu(side)
        port.join(mtu, coupling, kernel_fragments=mtu == discovery.own_mtu(side))
