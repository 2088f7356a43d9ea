"""The table of `lab score`, for a terminal and for the manual."""

from statistics import geometric_mean
from typing import Any

from netlab.namespaces import LabError
from netlab.releases import CHECKOUT
from netlab.report import print_table
from netlab.score.grid import SETS, SMALL, TRAFFIC, name_of
from netlab.traffic.workloads import spell

MANUAL = CHECKOUT / "docs" / "score.md"
MARK = "<!-- `lab score --manual` writes all that follows. -->\n"
WEAK = 0.75


def show(report: dict[str, Any]) -> None:
    links = ", on generated links in place of recordings" * report["generated"]
    print(f"Simulated{links}. Medians and ranges of {report['seeds']} seeds, the worst first.\n")
    headings = ["Set", "Traffic", "Mode", "Mbit/s", "Ours", "Best link alone", "Of that", "Limit"]
    headings += ["Small: on time, lost"]
    rows = [_row(cell) for cell in report["cells"]]
    if commit := report.get("against"):
        headings += [commit, "Of that", "Its small"]
        for row, cell in zip(rows, report["cells"], strict=True):
            row += [spell(cell["traffic"], cell["theirs"]), f"{cell['of_theirs']:.0%}"]
            row += [_small(cell, "their_")]
    print_table(headings, rows, words=3)
    print(f"\n{_summary(report['cells'])}")
    for cell in report["cells"]:
        for run in (run for run in cell["runs"] if run["warnings"]):
            print(f"{', '.join(name_of(cell))}, seed {run['seed']}: {run['warnings'][0]}")


def _small(cell: dict[str, Any], whose: str = "") -> str:
    on_time, lost = (cell[whose + key] for key in SMALL)
    return "" if on_time is None else f"{on_time:.1%}, {lost:.2%}"


def _row(cell: dict[str, Any]) -> list[str]:
    figures = [run["ours"] for run in cell["runs"]]
    ours, least, most, alone, limit = (
        spell(cell["traffic"], each)
        for each in (cell["ours"], min(figures), max(figures), cell["alone"], cell["limit"])
    )
    return [
        *(*name_of(cell), f"{cell['capacity_mbit_s']:.3g}"),
        ours if least == most else f"{ours} ({least} to {most})",
        *(alone, f"{cell['of_alone']:.0%}", limit, _small(cell)),
    ]


def _summary(cells: list[dict[str, Any]]) -> str:
    ratios = [cell["of_alone"] for cell in cells]
    return (
        f"{sum(each < WEAK for each in ratios)} of {len(ratios)} cells are under {WEAK:.0%} of the"
        f" best link alone. The geometric mean is {geometric_mean(ratios):.0%} of it."
    )


def write_manual(report: dict[str, Any]) -> None:
    if report["generated"]:
        raise LabError("the manual's table needs the recordings")
    cells = {name_of(cell): cell for cell in report["cells"]}
    lines = [
        "",
        _summary([cell for key, cell in cells.items() if key[2] == "bond"]),
        "",
        f"| Set | Mbit/s | {' | '.join(TRAFFIC)} |",
    ]
    lines += ["|---" * (2 + len(TRAFFIC)) + "|"]
    for name in SETS:
        row = [cells[name, traffic, "bond"] for traffic in TRAFFIC]
        figures = " | ".join(map(_for_manual, row))
        lines += [f"| `{name}` | {row[0]['capacity_mbit_s']:.3g} | {figures} |"]
    MANUAL.write_text(MANUAL.read_text().partition(MARK)[0] + MARK + "\n".join(lines) + "\n")


def _for_manual(cell: dict[str, Any]) -> str:
    scale = 1 if cell["traffic"] == "web" else 100
    ours, alone, limit = (f"{scale * cell[key]:,.0f}" for key in ("ours", "alone", "limit"))
    return f"{f'**{ours}**' if cell['of_alone'] < WEAK else ours} / {alone} / {limit}"
