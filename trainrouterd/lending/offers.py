"""A medium's settings, as the lender's file gives them and as the borrower uses them."""

from collections.abc import Mapping, Sequence
from ipaddress import IPv6Address
from typing import NamedTuple

from trainrouterd.config import models
from trainrouterd.config.addressing import shortened
from trainrouterd.config.values import Amount, SocketAddress, Target
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.lending import wire
from trainrouterd.lending.cars import Car


class Borrowed(NamedTuple):
    """What the lender's file would say, had the medium the name that the borrower gives it."""

    medium: models.Medium
    sections: list[models.Section]
    limits: list[models.Limit]
    capacity: models.Capacity | None


def from_middle_m(antenna_m: float | None, formation: models.Formation) -> float:
    return 0 if antenna_m is None else antenna_m - formation.car_length / 2


def offer_of(
    config: models.Config,
    name: str,
    routers: Mapping[str | None, Sequence[Endpoint]],
    in_force: models.Medium | None = None,
) -> wire.Offer:
    assert config.formation
    medium, port = in_force or config.media[name], config.ports.get(name)
    limits = [each for each in config.limits if name in each.port]
    return wire.Offer(
        connect=tuple(
            (router, tuple((IPv6Address(each.address), each.port) for each in endpoints))
            for router, endpoints in routers.items()
            if endpoints
        ),
        antenna_m=from_middle_m(medium.antenna, config.formation),
        sections=tuple(wire.Section(**dict(s)) for s in config.sections if s.medium == name),
        limits=tuple(wire.Limit(**dict(each)) for each in limits if not each.zone),
        zone_limits=tuple(wire.ZoneLimit(**dict(each)) for each in limits if each.zone),
        capacity=wire.Capacity(**dict(port)) if port else None,
        **{key: getattr(medium, key) for key in models.TERMS},
    )


def for_other_formations(offer: wire.Offer) -> wire.Offer:
    """The owner's limits speak of its own terminals, and its marks are for its own traffic.

    Only a link that is steered by delay can give way.
    """
    steered = dict.fromkeys(("shape", "shape_back"), "measured")
    unlimited = {"limits": (), "zone_limits": (), "capacity": None, "copy_dscp": False}
    return offer.model_copy(update=unlimited | steered)


def borrowed_name(lender: Car, medium: str) -> str:
    """As in "a.3.lte". Two cars often give their media the same name."""
    return shortened(f"{lender.formation}.{lender.number}.{medium}")


def take(offer: wire.Offer, name: str) -> Borrowed:
    connect: dict[str | None, tuple[Target, ...]] = {
        router: tuple(SocketAddress(ip.ipv4_mapped or ip, port) for ip, port in addresses)
        for router, addresses in offer.connect
    }
    settings = {key: getattr(offer, key) for key in models.TERMS}
    return Borrowed(
        models.Medium.model_construct(connect=connect, **settings),
        [models.Section.model_construct(medium=name, **dict(each)) for each in offer.sections],
        [_limit(each, name) for each in (*offer.limits, *offer.zone_limits)],
        _capacity(offer.capacity) if offer.capacity else None,
    )


def _limit(limit: wire.Limit, port: str) -> models.Limit:
    rate, burst = Amount(*limit.rate), limit.burst and Amount(*limit.burst)
    zone = list(limit.zone) if isinstance(limit, wire.ZoneLimit) else []
    return models.Limit.model_construct(
        port=[port], zone=zone, source=limit.source, rate=rate, burst=burst
    )


def _capacity(port: wire.Capacity) -> models.Capacity:
    return models.Capacity.model_construct(
        capacity=port.capacity if port.capacity == "measured" else Amount(*port.capacity),
        burst=port.burst and Amount(*port.burst),
    )
