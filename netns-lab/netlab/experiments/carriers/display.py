"""The tables and the plot of `lab run carriers`."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from netlab.report import print_table, with_range
from netlab.traffic.workloads import ON_TIME_MS

CASE = ["Set", "Traffic", "Contender"]
# Each column's heading, format, and path in a trial's figures
TCP_COLUMNS = [
    ("Capacity, Mbit/s", ".1f", "capacity_mbit_s"),
    ("TCP, Mbit/s", ".1f", "tcp_mbit_s"),
    ("Share", ".0%", "tcp_share"),
    ("Share back", ".0%", "tcp_back_share"),
    ("Jain's index", ".3f", "fairness"),
]
WEB_COLUMNS = [
    ("Mean, ms", ".0f", "web mean_ms"),
    ("p95, ms", ".0f", "web p95_ms"),
    ("Median of 10 kB", ".0f", "web median_10kb_ms"),
    ("100 kB", ".0f", "web median_100kb_ms"),
    ("1 MB", ".0f", "web median_1000kb_ms"),
    ("Unfinished", ".0f", "web unfinished"),
]
VOICE_COLUMNS = [
    ("On time", ".1%", "figure"),
    ("p99, ms", ".0f", "streams voice p99_ms"),
    ("p99 back, ms", ".0f", "streams voice-back p99_ms"),
]
VIDEO_COLUMNS = [
    ("Frames on time", ".1%", "streams video frames_on_time"),
    ("Sent again", ".1%", "more_packets"),
    ("Lost", ".1%", "streams video lost"),
    ("Out of order", ".1%", "streams video out_of_order"),
    ("Median, ms", ".0f", "streams video p50_ms"),
    ("p99, ms", ".0f", "streams video p99_ms"),
    ("On time", ".1%", "streams video on_time"),
]
OWN = {"web": WEB_COLUMNS, "video": VIDEO_COLUMNS, "udp": VIDEO_COLUMNS, "voice": VOICE_COLUMNS}
SHARED_COLUMNS = [
    ("Control on time", ".1%", "streams control on_time"),
    ("Ordinary on time", ".1%", "streams ordinary on_time"),
]


def show(report: dict[str, Any]) -> None:
    links = "generated links, as there are no recordings" if report["generated"] else "links"
    print(
        f"{report['machine']}; emulated {links}. Medians and ranges of {report['rounds']} of"
        f" {report['seconds']} s, {report['side_by_side']} side by side."
        f" On time is within {ON_TIME_MS} ms, one way."
    )
    for own in (TCP_COLUMNS, WEB_COLUMNS, VIDEO_COLUMNS, VOICE_COLUMNS):
        if results := [r for r in report["results"] if OWN.get(r["traffic"], TCP_COLUMNS) is own]:
            print()
            _table(results, own + SHARED_COLUMNS)
    for result in report["results"]:
        if failures := result["failures"]:
            case = ", ".join(_case(result))
            print(
                f"\n{case} failed in {len(failures)} of {report['rounds']}: {failures[0].strip()}"
            )


def _case(result: dict[str, Any]) -> list[str]:
    return [result[heading.lower()] for heading in CASE]


def _figure(found: Any, path: str) -> Any:
    for key in path.split():
        found = found.get(key) if found else None
    return found


def _cell(result: dict[str, Any], form: str, path: str) -> str:
    samples = [each for trial in result["trials"] if (each := _figure(trial, path)) is not None]
    return with_range(_figure(result["median"], path), samples, form) if samples else ""


def _table(results: list[dict[str, Any]], columns: list[tuple[str, str, str]]) -> None:
    columns = [c for c in columns if any(_cell(result, *c[1:]) for result in results)]
    rows = []
    for result in results:
        cells = [_cell(result, form, path) for _, form, path in columns]
        cells.append(f"{result['median']['air_bytes'] / 1e6:.1f}" if result["median"] else "")
        rows.append(_case(result) + (cells if result["median"] else ["failed", *cells[1:]]))
    print_table([*CASE, *(column[0] for column in columns), "On air, MB"], rows, words=len(CASE))


def plot(report: dict[str, Any], figure: Figure) -> None:
    """A row for each case, from its middle round: a panel for each link, and one for them all."""
    results = [result for result in report["results"] if result["trials"]]
    if not results:
        figure.suptitle("Every trial failed")
        return
    columns = 1 + max(len(result["trials"][0]["series"]["use_bps"]) for result in results)
    figure.set_size_inches(4 * columns, 0.8 + 1.9 * len(results))
    figure.suptitle("Capacity (grey), use (blue) and TCP's rate (red), in Mbit/s (emulated)")
    figure.supxlabel("Seconds")
    grid = figure.subplots(len(results), columns, squeeze=False, sharex=True)
    for result, (whole, *panels) in zip(results, grid, strict=True):
        trials = sorted(result["trials"], key=lambda trial: trial["figure"])
        series = trials[len(trials) // 2]["series"]
        capacity, use = series["capacity_bps"], series["use_bps"]
        for name in use:
            _draw(panels.pop(0), name, capacity.get(name, []), use[name])
        for unused in panels:
            unused.set_axis_off()
        sums = (list(map(sum, zip(*each.values(), strict=True))) for each in (capacity, use))
        _draw(whole, ", ".join(_case(result)), *sums)
        if result["traffic"] not in OWN:
            whole.stairs([rate / 1e6 for rate in series["tcp_bps"]], color="tab:red", baseline=None)


def _draw(axes: Axes, title: str, *series_bps: list[Any]) -> None:
    capacity, use = ([rate / 1e6 for rate in rates] for rates in series_bps)
    axes.stairs(capacity, fill=True, color="0.85")
    axes.stairs(use, color="tab:blue", baseline=None)
    axes.set_title(title, fontsize="medium")
