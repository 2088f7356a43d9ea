"""Checks each zone's port, and that the kernel has no part in the zone. It changes nothing."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Network

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.daemon import guard
from trainrouterd.management.health import Finding
from trainrouterd.system import interfaces


def examine(config: Config, is_running: bool) -> Iterator[Finding]:
    addresses = interfaces.addresses() if config.zone_interfaces else []
    for zone, name in config.zone_interfaces.items():
        found = interfaces.look_up(name)
        if found and found.carrier:
            yield Finding("zones", "ok", f"{zone}: its port {name} is up")
        elif not is_running:  # or else the daemon says it
            bad = f"{name} has no carrier" if found else f"there is no interface named {name}"
            yield Finding("zones", "fault", f"{zone}: {bad}")
        if master := interfaces.make_of(name).master:
            bad = f"{zone}: {name} is part of {master}, which passes its frames on by itself"
            yield Finding("zones", "fault", f"{bad}; take it out, or name {master}")
        yield from _addresses(config, zone, interfaces.main_name(name), addresses)
    if config.zone_interfaces:
        yield from _kernel(config, is_running)


def _addresses(
    config: Config, zone: str, name: str, addresses: list[interfaces.Address]
) -> Iterator[Finding]:
    """The box may have one there to serve DHCP from, but it brings a route with it."""
    settings = config.zones[zone]
    routed = [each for each in config.ritp.routes if each.prefixlen]
    routed += config.formation.plan.networks() if config.formation else []
    routed += [
        IPv4Network(each.address.network)
        for each in addresses
        if each.address.version == 4 and each.interface not in guard.ours_of(config)
    ]
    for own in (each.address for each in addresses if each.interface == name):
        if own.version != 4:
            continue
        if own.ip == settings.own_address(zone_plan.car_of(config)):
            bad = f"{zone}: the daemon answers for {own.ip}; give {name} another address, or none"
            yield Finding("zones", "warning", bad)
        if taken := zone_plan.within([IPv4Network(own.network)], routed):
            bad = f"{zone}: {own} on {name} may draw main's packets for {taken[0]}; take it off"
            yield Finding("zones", "warning", bad)


def _kernel(config: Config, is_running: bool) -> Iterator[Finding]:
    forwarding = []
    for name in config.zone_interfaces.values():
        with suppress(OSError):
            setting = interfaces.setting("ipv4", interfaces.main_name(name), "forwarding")
            forwarding += [name] * (setting.read_text().strip() != "0")
    try:
        rules = guard.Guard(config)
        is_shut = rules.table.compare(rules.rules()).in_force
    except OSError:
        yield Finding("zones", "warning", "cannot read the rules that keep zones from the kernel")
        return
    if is_shut:
        yield Finding("zones", "ok", "the kernel routes nothing to or from a zone's port")
    elif is_running or interfaces.look_up(config.local.device):
        bad = (
            f"the nftables table {rules.table.name} is missing or differs, so zones reach this box"
        )
        yield Finding("zones", "fault", bad + ", and each other" * bool(forwarding))
    else:
        bad = "until the daemon starts, zones reach this box"
        bad += f", and the kernel routes what comes by {', '.join(forwarding)}" * bool(forwarding)
        yield Finding("zones", "warning", bad)
