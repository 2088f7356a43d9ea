"""The lab's commands. Each imports what it needs, so that `lab exec` starts quickly."""

import importlib
import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click

from netlab import experiments
from netlab.benchmark import cores
from netlab.namespaces import LabError, Namespaces
from netlab.simulator.commands import TRAFFIC, json_option, simulated
from netlab.verbs import verbs
from trainrouterd.errors import UserError

if TYPE_CHECKING:
    from netlab.lab import Lab

awake_option = click.option("--awake", is_flag=True, help="Keep a virtual machine's cores awake.")


def _name() -> str:
    return os.environ.get("LAB_NAME") or "lab"


def _lab(purpose: str = "") -> "Lab":
    """With a purpose, a lab beside the user's own, which stays as it is."""
    from netlab.lab import Lab

    return Lab(f"{_name()}+{purpose}" if purpose else _name())


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except (LabError, UserError) as error:
        sys.exit(str(error))


def _report(
    module: ModuleType, awake: bool, as_json: bool, *arguments: object, **options: object
) -> dict[str, Any]:
    report = cores.measured(lambda: module.measure(*arguments, **options), awake)
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:
        module.show(report)
        cores.show(report)
    return report


@click.group(commands={**verbs.commands, **simulated.commands})
@click.pass_context
def main(context: click.Context) -> None:
    """Trains, couplings and radios in network namespaces. LAB_NAME keeps labs apart."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too cleans up
    context.with_resource(_reported())
    context.obj = _lab


@main.command()
def demo() -> None:
    """Take a short tour with measured results, and clean up."""
    from netlab.demo import tour

    tour(_lab("demo"))


@main.command()
@click.argument("scenario")
def up(scenario: str) -> None:
    """Build a scenario, by name or from a TOML file. Returns once traffic flows."""
    from netlab.scenario import load

    lab = _lab()
    lab.up(loaded := load(scenario))
    if loaded.events or loaded.stalls:
        lab.replay()
    click.echo(f"lab {lab.name} is up; configs and logs are in {lab.folder}")


@main.command()
def down() -> None:
    """Remove the lab, and whatever a crash left of it."""
    Namespaces(_name()).destroy()
    for name in Namespaces.beside(_name()):
        Namespaces(name).destroy()


@main.command()
@json_option
def status(as_json: bool) -> None:
    """List the hosts, couplings and links."""
    from netlab import status

    found = status.gather(_lab())
    click.echo(json.dumps(found, indent=2)) if as_json else status.show(found)


@main.command("exec", context_settings={"allow_interspersed_args": False})
@click.argument("host")
@click.argument("command", nargs=-1, required=True)
def execute(host: str, command: tuple[str, ...]) -> None:
    """Run a command in a host's network: lab exec HOST -- CMD..."""
    spaces = Namespaces(_name())
    arguments = spaces.with_resolver(host, *command[command[0] == "--" :])
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]  # no proxy is in reach
    os.environ["TRAINROUTERD_SOCKET"] = str(spaces.folder / f"{host}.sock")
    os.environ["PATH"] = f"{spaces.programs(host)}:{os.environ['PATH']}"
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec would pass that on
    os.execvp(arguments[0], arguments)


@main.command()
def replay() -> None:
    """Play every link's trace, and the scenario's events, from the start again."""
    _lab().replay()


@main.command()
@click.argument("one")
@click.argument("other")
def shunt(one: str, other: str) -> None:
    """Swap two freight cars, and their trains' lists: lab shunt r5 r30"""
    _lab().shunt(one, other)


@main.command(hidden=True)
@click.argument("name")
@click.argument("link")
def relay(name: str, link: str) -> None:
    """The background process behind a link that needs more than a rate, loss and cuts."""
    from netlab.lab import Lab
    from netlab.wiring.relay import Relay

    Relay(Lab(name), link).run()


@main.command(hidden=True)
@click.argument("name")
def play(name: str) -> None:
    """The background process behind the links with a trace."""
    from netlab.lab import Lab
    from netlab.wiring.player import Player

    Player(Lab(name)).run()


@main.command(hidden=True)
@click.argument("name")
@click.argument("indexes", type=int, nargs=2)
def crowd(name: str, indexes: tuple[int, int]) -> None:
    """The background process behind `run fleet`."""
    import uvloop

    from netlab.lab import Lab
    from netlab.traffic import crowd

    lab = Lab(name)
    uvloop.run(crowd.run(lab.folder, lab.state.scenario, range(*indexes)))


@main.command(hidden=True)
@click.argument("name")
@click.argument("began", type=float)
def script(name: str, began: float) -> None:
    """The background process behind a scenario's events and stalls."""
    from netlab.lab import Lab
    from netlab.script import play

    play(Lab(name), began)


@main.command(hidden=True)
@click.argument("name")
@click.argument("link")
def neighbour(name: str, link: str) -> None:
    """The background process behind a link's neighbour."""
    from netlab.lab import Lab
    from netlab.traffic.neighbour import run

    run(Lab(name), link)


@main.command(hidden=True)
@click.argument("name")
def drive(name: str) -> None:
    """The background process behind `move`."""
    from netlab.lab import Lab
    from netlab.wiring import driving

    lab = Lab(name)
    driving.drive(lab, lab.state.scenario)


@main.command()
@click.argument("host")
@click.option("--to", "release", metavar="COMMIT", help="A release, in place of the checkout.")
def upgrade(host: str, release: str | None) -> None:
    """Restart a router's daemon as the checkout, keeping its config and state."""
    _lab().upgrade(host, release)


@main.command()
@click.option("--rounds", type=click.IntRange(1, 20), default=3, show_default=True)
@click.option("--seconds", type=click.IntRange(1, 60), default=3, show_default=True)
@awake_option
@json_option
def bench(rounds: int, seconds: int, awake: bool, as_json: bool) -> None:
    """Measure the daemon beside OpenVPN, wireguard-go and the kernel."""
    from netlab.benchmark import bench

    _report(bench, awake, as_json, _lab("bench"), rounds, seconds)


@main.command()
@click.argument("experiment", type=click.Choice(experiments.NAMES))
@awake_option
@json_option
@click.option(
    "--set",
    "sets",
    metavar="NAME-WAY",
    multiple=True,
    help="[default: carriers-up, carriers-down, rail-up]",
)
@click.option(
    "--contender",
    "contenders",
    type=click.Choice(["alone", "mptcp", "switch", "bond", "released", "duplicate"]),
    multiple=True,
    help="[default: the first 4]",
)
@click.option(
    "--traffic",
    type=click.Choice(TRAFFIC),
    multiple=True,
    help="[default: cubic]",
)
@click.option("--seconds", type=click.IntRange(1, 3600), help="[default: 100]")
@click.option("--rounds", type=click.IntRange(1, 20), help="[default: 3]")
@click.option("--side-by-side", type=click.IntRange(1, 16), help="Labs at once. [default: 5]")
@click.option(
    "--recordings",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="[default: ../shared/data/radios]",
)
@click.option("--tcp-buffer", metavar="64MB", help="Each host's most. [default: the kernel's]")
def run(experiment: str, awake: bool, as_json: bool, **options: object) -> None:
    """Run an experiment, and draw its plot in lab-results/.

    The options from --set on are for carriers. The first three of them may be repeated.
    """
    from matplotlib.figure import Figure

    given = {key: value for key, value in options.items() if value}
    if given and experiment != "carriers":
        raise click.UsageError(f"{experiment} takes only --awake and --json")
    module = importlib.import_module(f"netlab.experiments.{experiment.replace('-', '_')}")
    report = _report(module, awake, as_json, _lab("run"), **given)
    figure = Figure(figsize=(9, 5), layout="constrained")
    module.plot(report, figure)
    path = Path("lab-results", f"{experiment}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    click.echo(f"plot: {path}", err=True)
    if check := getattr(module, "check", None):
        check(report)
