"""Prometheus metrics, drawn from the same topics that `show` prints."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from trainrouterd.api.handlers import Handlers
from trainrouterd.system import database

Row = dict[str, Any]

_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


class Group(NamedTuple):
    topic: str
    labels: tuple[str, ...]
    families: list[tuple[str, str, str | Callable[[Row], float | None]]]
    """Each has a name, a help text, and a field or a function of the row."""
    rows: Callable[[Any], Iterable[Row]] = lambda result: (
        result if isinstance(result, list) else [result]
    )


def _scaled(field: str, factor: float) -> Callable[[Row], float | None]:
    return lambda row: None if row.get(field) is None else row[field] * factor


def _count(field: str) -> Callable[[Row], float | None]:
    return lambda row: None if row[field] is None else len(row[field])


def _by_cable(train: Row) -> Iterable[Row]:
    return (cable | {"side": port["side"]} for port in train["ports"] for cable in port["cables"])


def _by_sensor(limits: list[Row]) -> Iterable[Row]:
    """Unlisted sources are counted together, since there may be any number."""
    sums: dict[object, Row] = {}
    for row in limits:
        source = row["source"] if row["kind"] == "fixed" else row["sensor"] or "unlisted"
        if zones := row.get("zones") or {row.get("zone") or "main"} - {"main"}:
            source = f"{','.join(zones)}:{source}"
        labels = {"port": row["port"], "kind": row["kind"], "source": source}
        total = sums.setdefault(tuple(labels.values()), labels | {"passed": 0, "dropped": 0})
        total |= {key: total[key] + row[key] for key in ("passed", "dropped")}
    return sums.values()


def _by_reading(train: Row) -> Iterable[Row]:
    return (
        {"car": car["car"], "name": name, "age_s": age_s, "stale": name in car["stale"]}
        for car in train["cars"]
        for name, age_s in car["value_ages_s"].items()
    )


GROUPS = (
    Group("about", ("name", "role", "version"), [("info", "Always 1", lambda _: 1)]),
    Group("about", (), [
        ("config_ok", "0 if the last reload was refused", lambda row: not row["config_problem"]),
        ("restart_needed", "1 if a change waits for one", lambda row: bool(row["needs_restart"])),
        ("certificate_ok", "0 if it is missing or refused", lambda r: not r["certificate_problem"]),
        ("certificate_end_timestamp_seconds", "Ours or the CA's, if sooner", "certificate_ends"),
    ]),
    Group("stores", ("store",), [
        ("store_ok", "0 while it cannot be written", lambda row: not row["problem"]),
        ("store_damaged_files", "Put aside, and not yet removed", lambda row: len(row["damaged"])),
    ]),
    Group("drops", ("reason",), [("dropped_packets_total", "Packets dropped", "packets")]),
    Group("lending", ("medium", "formation"), [
        ("lent_sent_bytes_total", "IP bytes sent for that borrower", "bytes_sent"),
        ("lent_received_bytes_total", "IP bytes received for it", "bytes_received"),
    ]),
    Group("links", ("peer", "medium"), [
        ("link_up", "1 while it carries packets", lambda row: row["state"] in ("up", "returning")),
        ("link_on_tcp", "1 while UDP does not pass", lambda row: row.get("transport") == "tcp"),
        ("link_round_trip_seconds", "Smoothed", _scaled("round_trip_ms", 1e-3)),
        ("link_queued_seconds", "In the medium's queues", _scaled("queued_ms", 1e-3)),
        ("link_rate_out_bytes_per_second", "As measured", _scaled("rate_out_bps", 1 / 8)),
        ("link_rate_in_bytes_per_second", "As measured", _scaled("rate_in_bps", 1 / 8)),
        ("link_loss_out_ratio", "As measured", _scaled("loss_out", 1)),
        ("link_loss_in_ratio", "As measured", _scaled("loss_in", 1)),
        ("link_sent_packets_total", "Packets and notes", "packets_sent"),
        ("link_received_packets_total", "Packets and notes", "packets_received"),
        ("link_sent_bytes_total", "UDP payload, probes included", "bytes_sent"),
        ("link_received_bytes_total", "UDP payload, probes included", "bytes_received"),
    ]),
    Group("quotas", ("medium",), [
        ("quota_bytes", "For each period", "quota_bytes"),
        ("quota_used_bytes", "IP bytes both ways, in this period", "used_bytes"),
        ("quota_exceeded", "1 while it carries only some priorities", "over_quota"),
        ("quota_reset_timestamp_seconds", "When the count starts again", "resets_at"),
    ], lambda rows: [row for row in rows if not row["for_roaming"]]),
    Group("quotas", ("medium",), [
        ("roaming_quota_bytes", "For each period", "quota_bytes"),
        ("roaming_quota_used_bytes", "IP bytes both ways, in this period", "used_bytes"),
        ("roaming_quota_exceeded", "1 once it is spent", "over_quota"),
    ], lambda rows: [row for row in rows if row["for_roaming"]]),
    Group("modems", ("medium", "state", "operator", "technology", "cell"), [
        ("modem_info", "Always 1", lambda row: row["kind"] and 1),
    ]),
    Group("modems", ("medium",), [
        ("modem_connected", "1 if it says so", lambda r: r["state"] and r["state"] == "connected"),
        ("modem_roaming", "1 if it is", "roaming"),
        ("modem_rsrp_dbm", "Reference signal received power", "rsrp_dbm"),
        ("modem_rsrq_db", "Reference signal received quality", "rsrq_db"),
        ("modem_sinr_db", "Signal to interference and noise", "sinr_db"),
        ("modem_rssi_dbm", "Received signal strength; a WLAN's signal", "rssi_dbm"),
        ("modem_remedies_total", "Reconnections, resets and commands for a hang", "remedies"),
    ]),
    Group("classes", ("name",), [
        ("class_sent_packets_total", "Packets that set out here", "sent"),
        ("class_copies_total", "Copies of them", "copies"),
        ("class_resent_packets_total", "Repeats", "resent"),
        ("class_unconfirmed_packets_total", "Packets given up", "unconfirmed"),
    ]),
    Group("limits", ("port", "kind", "source"), [
        ("limit_passed_packets_total", "Packets that a limit passed", "passed"),
        ("limit_dropped_packets_total", "Packets that a limit dropped", "dropped"),
    ], _by_sensor),
    Group("zones", ("name",), [
        ("zone_ok", "0 if its port or its block has a problem", lambda row: not row["problem"]),
        ("zone_received_packets_total", "From its port", "packets_in"),
        ("zone_received_bytes_total", "IP bytes from its port", "bytes_in"),
        ("zone_sent_packets_total", "To its port", "packets_out"),
        ("zone_sent_bytes_total", "IP bytes to its port", "bytes_out"),
        ("zone_refused_packets_total", "Forged, or not allowed", "refused"),
        ("zone_guests", "Heard at its port in the last 5 minutes", "guests"),
    ]),
    Group("formation", (), [
        ("formations", "In the train", lambda row: len(row["formations"])),
        ("formation_faults", "Faults in the cabling", lambda row: len(row["faults"])),
        ("cables_down", "Those whose twin carries on alone", lambda row: len(row["cables_down"])),
    ]),
    Group("formation", ("side",), [
        ("port_joined", "1 if it has a neighbour", lambda row: row["mtu"] is not None),
        ("port_sent_packets_total", "On an inter-car port", "packets_sent"),
        ("port_received_packets_total", "On an inter-car port", "packets_received"),
        ("port_lost_packets_total", "On the way to the next car", "packets_lost"),
        ("port_congested", "1 if it is offered more than it carries", "congested"),
    ], itemgetter("ports")),
    Group("formation", ("side", "interface"), [
        ("cable_up", "1 if it works both ways", lambda row: row["state"] == "up"),
        ("cable_silences_total", "Times that the neighbour fell silent on it", "silences"),
    ], _by_cable),
    Group("position", (), [
        ("position_known", "1 if it is", lambda row: row["state"] != "unknown"),
        ("position_post_meters", "The kilometre post", "post_m"),
    ]),
    Group("trains", ("formation",), [
        ("train_reachable", "1 if it is in contact", "reachable"),
        ("train_missing_cars", "Remembered, and not reached", _count("missing_cars")),
        ("train_cars_outside_block", "With no general addresses", _count("cars_outside_block")),
        ("train_cars_with_cable_down", "Whose twin cable is alone", _count("cars_with_cable_down")),
    ]),
    Group("messages", (), [
        ("messages_waiting", "Accepted, and not yet delivered", "waiting"),
        ("messages_late", "Those that have missed their deadline", "late"),
    ]),
    Group("consist", ("car",), [
        ("car_silent", "1 if it missed the last round", lambda row: row["state"] == "silent"),
        ("car_alarms", "Readings out of bounds", lambda row: len(row["alarms"])),
    ], itemgetter("cars")),
    Group("consist", ("car", "name"), [
        ("reading_age_seconds", "Since it was measured", "age_s"),
        ("reading_stale", "1 if it is too old to be trusted", "stale"),
    ], _by_reading),
    Group("radio", ("fate",), [("radio_frames_total", "Sensor network frames", "frames")],
          lambda radio: [{"fate": fate, "frames": n} for fate, n in radio["frames"].items()]),
)  # fmt: skip


class Snapshot(Collector):
    def __init__(self, api: Handlers) -> None:
        sources = api.topics | api.measures
        topics = {group.topic for group in GROUPS} & sources.keys()
        self._results = {topic: sources[topic]() for topic in topics}
        self._results["stores"] = database.describe()

    def collect(self) -> Iterator[Metric]:
        for group in (group for group in GROUPS if group.topic in self._results):
            rows = list(group.rows(self._results[group.topic]))
            for name, text, value_of in group.families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"trainrouterd_{name}", text, labels=group.labels)
                for row in rows:
                    value = row[value_of] if isinstance(value_of, str) else value_of(row)
                    if value is not None:
                        family.add_metric([row[label] or "" for label in group.labels], value)
                yield family


async def scrape(api: Handlers) -> bytes:
    """Only the snapshot is taken on the packets' thread."""
    registry = CollectorRegistry()
    registry.register(Snapshot(api))
    return await asyncio.to_thread(lambda: generate_latest(registry) + generate_latest(_PROCESS))
