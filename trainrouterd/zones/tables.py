"""Turns the zones of a config into the fast path's tables."""

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.fastpath.tables import AllowRule, ZoneLayout, span_of


def layout(config: Config, name: str) -> ZoneLayout:
    zone, car = config.zones[name], zone_plan.car_of(config)
    plain = ZoneLayout(name, zone_plan.tag(name), (0, 0), is_for_guests=zone.guests)
    if not zone.network or not (config.formation or zone.interface):
        return plain
    gateway = int(zone.own_address(car)) if zone.interface else 0
    found = plain._replace(lan=span_of(zone.network.in_car(car)), gateway=gateway)
    if config.formation:
        own, shared = zone.network.whole, config.formation.plan.formation(0)
        found = found._replace(is_formations=not zone.network.has_car)
    elif zone.blocks and (stood_for := zone_plan.stood_for(config, zone.blocks)):
        own, shared = zone.blocks, stood_for
    else:
        return found
    return found._replace(translation=(int(own[0]), int(shared[0]), own.num_addresses))


def rules(config: Config) -> list[AllowRule]:
    number = zone_plan.names(config).index
    return [
        AllowRule(
            number(rule.from_zone),
            number(rule.to),
            [span_of(each) for each in reach[0]],
            [span_of(each) for each in reach[1]],
            [(each, each) for each in rule.protocol],
            rule.port,
        )
        for rule in config.allow
        if all(reach := zone_plan.reach_of(config, rule))
    ]
