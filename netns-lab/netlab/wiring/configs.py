"""Writes each router's TOML file and certificate."""

from pathlib import Path
from typing import Any

import tomli_w

from netlab.scenario import Car, Scenario
from netlab.wiring import driving
from netlab.wiring.hosts import BRIDGE, knows_zones
from trainrouterd.trust import authority
from trainrouterd.trust.certificates import Holder

CERTIFICATE_DAYS = 365

Settings = dict[str, Any]


def write_all(folder: Path, scenario: Scenario) -> None:
    files = {car.router: _car(scenario, car) for car in scenario.cars}
    if scenario.line:
        driving.write_line(folder, scenario.line)
    if scenario.links:
        files |= {name: _fixed(scenario, name) for name in scenario.fixed_lans}
        authority.create(folder, "lab", CERTIFICATE_DAYS)

    for name, settings in files.items():
        settings = {
            "name": name,
            "control_socket": f"{name}.sock",
            "state_dir": f"{name}.state",
        } | settings
        if "media" in settings:
            settings["trust"] = {"ca": "ca.crt", "certificate": f"{name}.crt", "key": f"{name}.key"}
        if scenario.zones:
            settings["zones"] = _zones(scenario, name)
        for group in ("all", name) if name in scenario.fixed_lans else ("all", "cars", name):
            settings = merged(settings, scenario.config.get(group, {}))
        if scenario.zones and not knows_zones(scenario, name):
            settings = _without_zones(settings)
        (folder / f"{name}.toml").write_text(tomli_w.dumps(settings))
        if "media" in settings or settings.get("ritp", {}).get("lead"):
            holder = Holder(name, settings["role"], settings.get("formation", {}).get("name"))
            authority.issue(folder, holder, CERTIFICATE_DAYS, folder)


def merged(base: Settings, extra: Settings) -> Settings:
    """False in place of a table or a text takes it out."""
    removed = {
        key
        for key, value in extra.items()
        if value is False and isinstance(base.get(key), dict | str)
    }
    return {key: value for key, value in base.items() if key not in removed} | {
        key: merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in extra.items()
        if key not in removed
    }


def _zones(scenario: Scenario, router: str) -> Settings:
    found: Settings = {
        name: {"guests": True} if zone.guests else {} for name, zone in scenario.zones.items()
    }
    for name, zone in scenario.zones.items() if router not in scenario.fixed_lans else ():
        found[name]["network"] = zone.network
    for terminal in scenario.zone_terminals.values():
        own, network = found[terminal.zone], terminal.address.network
        if terminal.router == router and router not in scenario.fixed_lans:
            own["interface"] = terminal.zone
        elif terminal.router == "ground" and router in scenario.ground_routers:
            address = network[scenario.fixed_lans[router].router_host]
            own |= {"interface": terminal.zone, "network": str(network), "address": str(address)}
            own |= {"gateway": str(terminal.address.ip)} if "guests" in own else {}
    return found


def _without_zones(settings: Settings) -> Settings:
    kept = {key: value for key, value in settings.items() if key not in ("zones", "allow")}
    if "classes" in kept:
        kept["classes"] = {
            name: {key: value for key, value in each.items() if key != "zone"}
            for name, each in kept["classes"].items()
            if "main" in each.get("zone", "main")
        }
    return kept


def _car(scenario: Scenario, car: Car) -> Settings:
    settings: Settings = {
        "role": "car",
        "formation": {"name": car.formation, "car": car.number, "low": "low", "high": "high"},
    }
    if (formation := scenario.formations[car.formation]).cables > 1:
        settings["formation"] |= {side: formation.interfaces(side) for side in ("low", "high")}
    if car.number in formation.tap:
        settings["local"] = {"kind": "tap", "bridge": BRIDGE}
    if length_m := scenario.formations[car.formation].car_length:
        settings["formation"]["car_length"] = length_m
    if scenario.line:
        settings["position"] = {"lines": driving.LINE_FILE, "udp": driving.NMEA_PORT}
    if media := _media(scenario, car.router):
        settings["media"] = media
    if scenario.links:
        settings["ritp"] = {"routes": _fixed_networks(scenario, "")}
    sections = [
        {"name": cell.router[1:], "medium": name} | cell.model_dump()
        for name, link in scenario.links.items()
        for cell in link.cells
        if link.router == car.router
    ]
    return settings | ({"sections": sections} if sections else {})


def _fixed(scenario: Scenario, name: str) -> Settings:
    _, lan, host = scenario.fixed_lans[name]
    wayside = name in scenario.waysides
    ritp = {"routes": _fixed_networks(scenario, lan), "serves": [f"{lan}.0/24"] * wayside}
    return {
        "role": "wayside" if wayside else "ground",
        "local": {"address": f"{lan}.{host}"},
        "ritp": {key: value for key, value in ritp.items() if value},
        "media": _media(scenario, name),
        "blocks": {name: scenario.block(name) for name in scenario.formations},
    }


def _fixed_networks(scenario: Scenario, own: str) -> list[str]:
    return sorted(
        {f"{lan.network}.0/24" for lan in scenario.fixed_lans.values() if lan.network != own}
    )


def _media(scenario: Scenario, router: str) -> Settings:
    media: Settings = {}
    for name, link in scenario.links.items():
        if router == link.router:
            callees = {far: scenario.link_address(name, far) for far in link.far_ends}
            media[name] = {"interface": name, "connect": callees}
        elif router in link.far_ends:
            media[name] = {"interface": name, "listen": 4780}
    return media
