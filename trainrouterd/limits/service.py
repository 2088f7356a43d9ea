"""Gives ports their capacities, and keeps the fast path's ranks up to date."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple

from trainrouterd.config import zone_plan
from trainrouterd.config.addressing import train_id
from trainrouterd.config.models import Capacity, Config, Limit
from trainrouterd.config.values import Amount
from trainrouterd.fastpath.core import TUNNEL_OVERHEAD, Link, Port, Ranking, Sharer
from trainrouterd.fastpath.tables import span_of
from trainrouterd.feature import Context, Ports
from trainrouterd.limits.fixed import FULL_PACKET_BITS, FixedLimits, figures, name_of_zone
from trainrouterd.limits.ranks import Place, Receiver, ranks
from trainrouterd.limits.sensors import SensorTable
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic, thread_time

USUAL_BURST_S = 0.3
MIN_BURST_PACKETS = 6
REVIEW_S = 0.2
REVIEW_SHARE = 0.1  # of the packets' thread
SENDING_PER_S = 0.5

Links = Iterable[tuple[str, Link, float | None]]
"""Each link's peer, the link, and the rate that it can carry if that is known."""


class Outlet(NamedTuple):
    """A port, or one link on it, that has a capacity."""

    port: str
    peer: str | None
    capacity: Amount
    sharer: Sharer


class BorrowedLimits(NamedTuple):
    """Another car's medium, with what that car's file says of its port."""

    port: Port
    limits: list[Limit]
    capacity: Capacity | None


class LimitService:
    def __init__(
        self,
        config: Config,
        ports: Mapping[str, Port],
        ranking: Ranking,
        links: Callable[[], Links],
    ) -> None:
        self._config, self._ranking, self._links = config, ranking, links
        self._zones = zone_plan.names(config)
        self._own_ports, self._fixed = ports, FixedLimits(self._zones)
        self._borrowed: Mapping[str, BorrowedLimits] = {}
        self.table = SensorTable(config.sensors, config.state_dir, self._list_sensors)
        self.places: Callable[[], Mapping[str, Place]] = dict
        """Where the trains are, by formation."""
        self._of_ports: list[Outlet] = []
        self._of_links: list[Outlet] = []
        self._formations: dict[int, str] = {}
        self._alarm = Alarm(self._review)
        self.follow_settings()

    def follow_borrowed(self, borrowed: Mapping[str, BorrowedLimits]) -> None:
        self._borrowed = borrowed
        self.follow_settings()

    def follow_settings(self) -> None:
        config, borrowed = self._config, self._borrowed
        ports = {**self._own_ports, **{name: each.port for name, each in borrowed.items()}}
        self.limits = config.limits + [limit for each in borrowed.values() for limit in each.limits]
        self.capacities = config.ports | {n: b.capacity for n, b in borrowed.items() if b.capacity}
        if config.sensors != self.table.in_file:
            self.table = SensorTable(config.sensors, config.state_dir, self._list_sensors)
        self._site = None if config.post is None else Place(config.line, None, config.post)
        self._fixed.set(ports, self.limits)
        self._measured: dict[Port | None, str] = {}
        self._of_ports = []
        for name, port in ports.items():
            capacity = self.capacities[name].capacity if name in self.capacities else None
            if isinstance(capacity, Amount):
                port.sharer = self._sharer(name, capacity, port.sharer)
                self._of_ports.append(Outlet(name, None, capacity, port.sharer))
            else:
                port.sharer = None
            if capacity == "measured":
                self._measured[port] = name
        for _, link, _ in self._links():
            link.sharer = link.sharer if link.port in self._measured else None
        self._list_sensors()

    def close(self) -> None:
        self._alarm.cancel()

    def wake(self) -> None:
        """A train has said where it is."""
        if self.capacities:
            self._alarm.set_once(0)

    def change_sensor(self, request: object) -> list[dict[str, Any]]:
        self.table.change(request)
        self._list_sensors()
        return self.table.describe()

    def _list_sensors(self) -> None:
        self._sensors = [self.table.get(name) for name in self.table.sensors]
        networks = [sensor.address for sensor in self.table.sensors.values()]
        self._index_of = {network: index for index, network in enumerate(networks)}
        self._prefixes = sorted({network.prefixlen for network in networks}, reverse=True)
        usual, _ = ranks(self._sensors, self._site, {})
        self._ranking.set_sensors([span_of(network) for network in networks], usual)
        self._review()

    def _sensor_at(self, source: int) -> int | None:
        around = (IPv4Network((source, prefix), strict=False) for prefix in self._prefixes)
        return next((self._index_of[net] for net in around if net in self._index_of), None)

    def sensor_named(self, source: IPv4Address) -> str | None:
        index = self._sensor_at(int(source))
        return None if index is None else list(self.table.sensors)[index]

    def _sharer(self, port: str, capacity: Amount, before: Sharer | None) -> Sharer:
        burst = _burst(self.capacities[port], capacity)
        if before and before.in_bits == capacity.in_bits:
            before.resize(capacity.value, burst)
            return before
        overhead = TUNNEL_OVERHEAD if port in (*self._config.media, *self._borrowed) else 0
        return Sharer(capacity.value, burst, capacity.in_bits, overhead)

    def _review(self) -> None:
        began = thread_time()
        self._of_links = list(self._follow_links()) if self._measured else []
        places = self.places() if self.capacities else {}
        if places or self._formations:
            self._rank_for(places)
        if places or self._measured:
            self._alarm.set(monotonic() + max(REVIEW_S, (thread_time() - began) / REVIEW_SHARE))

    def _follow_links(self) -> Iterator[Outlet]:
        for peer, link, rate_bps in self._links():
            if rate_bps and (port := self._measured.get(link.port)):
                capacity = Amount(rate_bps, in_bits=True)
                link.sharer = self._sharer(port, capacity, link.sharer)
                yield Outlet(port, peer, capacity, link.sharer)

    def _rank_for(self, places: Mapping[str, Place]) -> None:
        self._formations = {train_id(formation): formation for formation in places}
        sending: dict[int, set[int]] = {train: set() for train in self._formations}
        for outlet in (*self._of_ports, *self._of_links):
            for source, train, *_, tally, zone in outlet.sharer.shares(_now_ns()):
                if source and not zone and train in sending and tally.demand_per_s >= SENDING_PER_S:
                    index = self._sensor_at(source)
                    sending[train] |= set() if index is None else {index}
        trains = {
            train: Receiver(places[name], sending[train])
            for train, name in self._formations.items()
        }
        self._ranking.set_ranks(*ranks(self._sensors, self._site, trains))

    def describe(self) -> list[dict[str, Any]]:
        now_ns, names = _now_ns(), list(self.table.sensors)
        rows = self._fixed.describe(now_ns)
        for port, peer, capacity, sharer in (*self._of_ports, *self._of_links):
            for share in sorted(sharer.shares(now_ns), key=lambda s: (s.rank, s.source or 0)):
                index = self._sensor_at(share.source) if share.source and not share.zone else None
                source = share.source
                rows.append(
                    {
                        "kind": "shared",
                        "port": port,
                        "peer": peer,
                        "source": None if source is None else str(IPv4Address(source)),
                        "zone": name_of_zone(self._zones, share.zone),
                        "sensor": None if index is None else names[index],
                        "formation": self._formations.get(share.train),
                        "unit": "bits" if capacity.in_bits else "packets",
                        "capacity_per_s": capacity.value,
                        "limit_per_s": share.limit_per_s and round(share.limit_per_s, 1),
                        **figures(share.tally),
                    }
                )
        return rows


def _burst(settings: Capacity, capacity: Amount) -> float:
    least = MIN_BURST_PACKETS * (FULL_PACKET_BITS if capacity.in_bits else 1)
    return settings.burst.value if settings.burst else max(least, capacity.value * USUAL_BURST_S)


def _now_ns() -> int:
    return round(monotonic() * 1e9)


def start(context: Context, ports: Ports, links: Callable[[], Links]) -> LimitService:
    config, api = context.config, context.api
    limits = LimitService(config, ports.by_name, ports.pipeline.ranking, links)
    context.cleanup.callback(limits.close)
    api.topics["limits"] = limits.describe
    api.topics["sensors"] = lambda: limits.table.describe()  # a reload may replace the table
    api.actions["sensors"] = limits.change_sensor
    context.on_reload(
        limits.follow_settings,
        lambda: [config.limits, config.ports, config.sensors, config.post, config.line],
    )
    return limits
