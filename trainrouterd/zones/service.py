"""Gives each zone its port and its rules, and is the gateway wherever the kernel is not."""

from collections.abc import Callable
from heapq import nlargest
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from trainrouterd.config import zone_plan
from trainrouterd.config.zones import MAIN
from trainrouterd.errors import SettingError
from trainrouterd.fastpath.core import TapPort, Zone
from trainrouterd.fastpath.tables import Usage
from trainrouterd.feature import Context, Ports
from trainrouterd.formation import warnings
from trainrouterd.formation.multicast import MulticastService
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.zones import routes, tables
from trainrouterd.zones.port import ZonePort

TICK_S = 0.25
PRESENT_S = 300  # a guest who has been quiet for longer has probably left
MAX_GUESTS_SHOWN = 5000  # one guest can invent more


class ZoneService:
    def __init__(self, context: Context, ports: Ports) -> None:
        self._config, self._pipeline = context.config, ports.pipeline
        self.zones: dict[str, Zone] = {MAIN: ports.pipeline.main}
        self._ports: dict[str, ZonePort] = {}
        self._multicast: dict[str, MulticastService] = {}
        self._layouts = {n: tables.layout(self._config, n) for n in zone_plan.named(self._config)}
        self.on_ground: Callable[[], frozenset[int] | None] = lambda: None
        """In a car: the tags of the zones that have a port on the ground, if that is known."""
        self.block: Callable[[], IPv4Network | None] = lambda: None
        self._alarm = Alarm(self._tick)
        context.cleanup.callback(self._alarm.cancel)
        for name in self._layouts:
            self._add(context, ports, name)
        self.follow_settings()
        if self._layouts or self._config.local.bridge:
            self._tick()

    def _add(self, context: Context, ports: Ports, name: str) -> None:
        config, pipeline = self._config, self._pipeline
        port = ZonePort(config, name, pipeline) if config.zones[name].interface else None
        self.zones[name] = zone = pipeline.add_zone(self._layouts[name], port.tap if port else None)
        if not port:
            return
        self._ports[name], ports.by_name[name] = port, port.tap
        context.cleanup.callback(port.lan.close)
        ports.interface_hooks.append(port.follow_interface)
        ports.overflows.append(port.lan.overflows)
        if config.formation and not config.zones[name].guests:
            self._multicast[name] = MulticastService(
                context,
                lambda: config.zones[name].multicast,
                pipeline,
                zone,
                port.address,
                port.lan,
            )

    def follow_settings(self) -> None:
        config = self._config
        for name, layout in self._layouts.items():
            if tables.layout(config, name) != layout:
                raise SettingError(
                    ("zones", name, "blocks"), "they would stand for other addresses; restart"
                )
        self._pipeline.zone_table.is_configured = bool(config.zones)
        for name, zone in self.zones.items():
            own = zone_plan.settings_of(config, name)
            zone.set_limits(own.ceiling, own.coupled_priority, own.crosses_couplings)
            zone.set_name_servers([int(each) for each in own.name_servers])
            if zone.hosts:
                zone.hosts.set_cap(own.guest_rate or 0)
        self._pipeline.allow(tables.rules(config))

    def _tick(self) -> None:
        self._alarm.set(monotonic() + TICK_S)
        self._pipeline.tick()
        known = self.on_ground() if self._layouts else None
        for name, layout in self._layouts.items():
            self.zones[name].ends_on_board = known is not None and layout.tag not in known

    def _usage(self, name: str) -> list[Usage]:
        hosts = self.zones[name].hosts
        return hosts.usage() if hosts and self._config.zones[name].guests else []

    def describe(self) -> list[dict[str, Any]]:
        return [self._describe(name, zone) for name, zone in self.zones.items()]

    def _describe(self, name: str, zone: Zone) -> dict[str, Any]:
        config, own = self._config, zone_plan.settings_of(self._config, name)
        port, multicast = self._ports.get(name), self._multicast.get(name)
        network = own.network and own.network.in_car(zone_plan.car_of(config))
        address: IPv4Address | None = port.address if port else None
        if name == MAIN:
            address = config.address
            network = IPv4Network((address, 24), strict=False) if config.formation else None
        is_known = name != MAIN and self.on_ground() is not None
        present = sum(each.idle_s < PRESENT_S for each in self._usage(name))
        return {
            "name": name,
            "interface": config.local.device if name == MAIN else own.interface,
            "network": network and str(network),
            "address": address and str(address),
            "best_priority": own.ceiling,
            "couplings": own.crosses_couplings if config.formation else None,
            "coupled_priority": max(own.ceiling, own.coupled_priority)
            if config.formation
            else None,
            "guests": present if own.guests and zone.hosts else None,
            "reaches_ground": not zone.ends_on_board if is_known else None,
            "problem": (port and port.lan.problem) or self._outside_block(name),
            **zone.counts,
            "groups": multicast.describe()["groups"] if multicast else [],
        }

    def _outside_block(self, name: str) -> str | None:
        network, block = zone_plan.settings_of(self._config, name).network, self.block()
        if not (network and block) or network.has_car or self.zones[name].ends_on_board:
            return None
        return warnings.zone_outside_block(
            self._config.party, name, network.whole.num_addresses, block
        )

    def guests(self) -> list[dict[str, Any]]:
        """Those who have sent by this router's ports, the busiest first."""
        found = [(name, each) for name in self._ports for each in self._usage(name)]
        return [
            {
                "zone": name,
                "address": str(IPv4Address(self._layouts[name].lan[0] + each.offset)),
                "bytes_sent": each.bytes_sent,
                "bytes_received": each.bytes_received,
                "capped_packets": each.capped_packets,
                "idle_s": round(each.idle_s, 1),
            }
            for name, each in nlargest(
                MAX_GUESTS_SHOWN, found, key=lambda row: row[1].bytes_sent + row[1].bytes_received
            )
        ]


def start(context: Context, ports: Ports) -> ZoneService:
    config, service = context.config, ZoneService(context, ports)
    context.on_reload(
        service.follow_settings, lambda: [config.zones, config.allow, config.blocks, config.pool]
    )
    context.api.topics |= {"zones": service.describe, "guests": service.guests}
    if config.local.bridge or zone_plan.named(config):
        routes.start(context)
    if isinstance(local := ports.pipeline.local, TapPort):
        local.announce()
    return service
