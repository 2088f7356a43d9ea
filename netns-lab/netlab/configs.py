"""Writes each router's TOML file and certificate, as an operator would."""

from pathlib import Path
from typing import Any

import tomli_w

from netlab import driving
from netlab.hosts import BRIDGE
from netlab.namespaces import daemon_folder, run
from netlab.scenario import GROUND_LAN, Car, Scenario

Settings = dict[str, Any]


def write_all(folder: Path, scenario: Scenario) -> None:
    files = {car.router: _car(scenario, car) for car in scenario.cars}
    control = str(daemon_folder() / "trainrouterctl")
    if scenario.line:
        driving.write_line(folder, scenario.line)
    if scenario.links:
        files["ground"] = _ground(scenario)
        run([control, "cert", "ca", str(folder)])

    for name, settings in files.items():
        settings = {"name": name, "control_socket": f"{name}.sock"} | settings
        if "media" in settings:
            settings["trust"] = {"ca": "ca.crt", "certificate": f"{name}.crt", "key": f"{name}.key"}
        for group in ("all", name) if name == "ground" else ("all", "cars", name):
            settings = merged(settings, scenario.config.get(group, {}))
        (folder / f"{name}.toml").write_text(tomli_w.dumps(settings))
        if "media" in settings:
            holder = ["--role", settings["role"]]
            if "formation" in settings:
                holder += ["--formation", settings["formation"]["name"]]
            run([control, "cert", "issue", name, "--ca", str(folder), *holder])


def merged(base: Settings, extra: Settings) -> Settings:
    return base | {
        key: merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in extra.items()
    }


def _car(scenario: Scenario, car: Car) -> Settings:
    settings: Settings = {
        "role": "car",
        "formation": {"name": car.formation, "car": car.number, "low": "low", "high": "high"},
    }
    if car.number in scenario.formations[car.formation].tap:
        settings["local"] = {"kind": "tap", "bridge": BRIDGE}
    if scenario.line:
        settings["position"] = {"lines": driving.LINE_FILE, "udp": driving.NMEA_PORT}
    media = {
        name: {"interface": name, "connect": scenario.link_address(name, "ground")}
        for name, link in scenario.links.items()
        if link.car == car.router
    }
    if media:
        settings |= {"ritp": {"routes": [f"{GROUND_LAN}.0/24"]}, "media": media}
    return settings


def _ground(scenario: Scenario) -> Settings:
    return {
        "role": "ground",
        "local": {"address": f"{GROUND_LAN}.1"},
        "media": {name: {"interface": name, "listen": 4780} for name in scenario.links},
        "blocks": {name: scenario.block(name) for name in scenario.formations},
    }
