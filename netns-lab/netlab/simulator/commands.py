"""The lab's commands that run under the simulated clock. Each imports what it needs."""

import json
import sys
from pathlib import Path
from typing import Any

import click

TRAFFIC = "bulk", "web", "video", "both", "voice", "cubic", "bbr", "eight", "udp"

simulated = click.Group()
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
seed_type = click.IntRange(0, 1 << 62)


@simulated.command()
@click.argument("name", metavar="SCENARIO")
@click.option("--seed", type=seed_type, help="In place of the scenario's.")
@click.option("--seconds", type=click.IntRange(1, 7 * 86_400), default=60, show_default=True)
@click.option("--traffic", type=click.Choice(TRAFFIC), help="[default: the scenario's, or bulk]")
@click.option("--way", type=click.Choice(["up", "down"]), help="[default: up; down for web]")
@click.option("--packet", metavar="FLOW@SECOND", help="Say where that flow's next packet went.")
@click.option("--log", "with_log", is_flag=True, help="Add the routers' logs.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw the links.")
@json_option
def simulate(name: str, seed: int | None, plot: Path | None, as_json: bool, **options: Any) -> None:
    """Run a scenario under a simulated clock. It needs no root."""
    from netlab.scenario import load
    from netlab.simulator import display, trial

    scenario = load(name)
    scenario.seed = scenario.seed if seed is None else seed
    report = trial.measure(scenario, **options)
    click.echo(json.dumps(report, indent=2)) if as_json else display.show(report)
    if plot:
        display.plot(report, plot)


@simulated.command()
@click.option("--set", "sets", metavar="NAME-WAY", multiple=True, help="[default: all]")
@click.option("--traffic", type=click.Choice(TRAFFIC), multiple=True, help="[default: the first 5]")
@click.option(
    "--contender",
    "contenders",
    type=click.Choice(["bond", "switch", "duplicate"]),
    multiple=True,
    help="[default: bond; on three sets, another too]",
)
@click.option("--seeds", type=click.IntRange(1, 100), default=3, show_default=True)
@click.option("--seconds", type=click.IntRange(1, 3600), help="[default: 30; less on fast links]")
@click.option("--against", metavar="COMMIT", help="Score that too, and put the changes first.")
@click.option(
    "--recordings",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="[default: ../shared/data/radios]",
)
@click.option("--manual", is_flag=True, help="Write the table in docs/score.md.")
@json_option
def score(against: str | None, manual: bool, as_json: bool, **options: Any) -> None:
    """Simulate the bond on many links and workloads, and print the worst first."""
    from netlab.score import display, grid

    given = {key: value for key, value in options.items() if value}
    if manual and (against or given != {"seeds": 3}):
        raise click.UsageError("the manual has the whole grid, so --manual takes no other option")
    theirs = grid.measure_at(against, **given) if against else None
    report = grid.measure(**given)
    if against and theirs:
        report = grid.compared(report, theirs, against)
    click.echo(json.dumps(report, indent=2)) if as_json else display.show(report)
    if manual:
        display.write_manual(report)


@simulated.command()
@click.argument("scenario", required=False)
@click.option("--seed", type=seed_type, default=1, show_default=True, help="The first.")
@click.option("--runs", type=click.IntRange(1, 100_000), help="How many seeds. [default: 20]")
@click.option("--hours", type=click.FloatRange(0.001, 1e4), help="Or until so many are simulated.")
@click.option("--no-shortening", is_flag=True, help="Print only each failure's seed and cause.")
def swarm(scenario: str | None, **options: Any) -> None:
    """Simulate random trains and faults, and check what must always hold.

    Given a scenario, check that one. It exits with 1 if anything fails.
    """
    from netlab.swarm import search

    if options["runs"] and options["hours"]:
        raise click.UsageError("give --runs or --hours, and not both")
    sys.exit(not (search.check_file(scenario) if scenario else search.run(**options)))
