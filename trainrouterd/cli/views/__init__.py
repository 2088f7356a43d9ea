"""What `show` prints for people. Names come from the network, so rich's markup stays off."""

from collections.abc import Callable
from typing import Any

from rich.console import Console

from trainrouterd.cli.views import (
    fleet,
    freight,
    messages,
    operation,
    radios,
    trains,
    wayside,
    zones,
)
from trainrouterd.cli.views.parts import View

UNWRAPPED = 200

_VIEWS: dict[str, Callable[[Any], View]] = {
    "links": radios.show_links,
    "media": radios.show_media,
    "modems": radios.show_modems,
    "quotas": radios.show_quotas,
    "lending": radios.show_lending,
    "classes": radios.show_classes,
    "routes": radios.show_routes,
    "drops": radios.show_drops,
    "trains": trains.show_trains,
    "fleet": fleet.show_fleet,
    "coverage": fleet.show_coverage,
    "certificates": fleet.show_certificates,
    "formation": trains.show_formation,
    "multicast": trains.show_multicast,
    "zones": zones.show_zones,
    "guests": zones.show_guests,
    "position": trains.show_position,
    "limits": wayside.show_limits,
    "sensors": wayside.show_sensors,
    "feeds": wayside.show_feeds,
    "cab": wayside.show_cab,
    "nearby": wayside.show_nearby,
    "messages": messages.show_counts,
    "outbox": messages.show_outbox,
    "inbox": messages.show_inbox,
    "partial": messages.show_partial,
    "items": messages.show_items,
    "consist": freight.show_consist,
    "readings": freight.show_readings,
    "radio": freight.show_radio,
    "battery": freight.show_battery,
    "about": operation.show_about,
    "reload": operation.show_reload,
    "explain": operation.show_explain,
    "doctor": operation.show_doctor,
}


def show(topic: str, result: Any) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = UNWRAPPED
    for part in _VIEWS[topic](result):
        console.print(part, crop=False)
