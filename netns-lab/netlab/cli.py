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
from trainrouterd.config import railway
from trainrouterd.errors import UserError

if TYPE_CHECKING:
    from netlab.lab import Lab

SETS = "carriers-up", "carriers-down", "rail-up", "rail-down", "unequal-up", "unequal-down"

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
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


@click.group()
@click.pass_context
def main(context: click.Context) -> None:
    """Trains, couplings and radios in network namespaces. LAB_NAME keeps labs apart."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too cleans up
    context.with_resource(_reported())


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
    lab.up(load(scenario))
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
@click.argument("one")
@click.argument("other")
@click.option("--crossed", is_flag=True, help="Join each first cable to the other's second.")
def couple(one: str, other: str, crossed: bool) -> None:
    """Join two ends: lab couple a:high b:low"""
    _lab().couple(one, other, crossed=crossed)


@main.command()
@click.argument("name")
@click.option("--cut", type=click.Choice(["in", "out", "both"]), help="Out is from that router.")
@click.option("--loss", type=float, metavar="PERCENT", help="Random loss, each way.")
@click.option("--rate", metavar="10mbit", help="Rate, each way.")
@click.option("--buffer", metavar="1MB", help="The queue in front of the rate.")
@click.option("--restore", is_flag=True, help="Make it as new.")
def cable(name: str, restore: bool, **changes: Any) -> None:
    """Impair an inter-car cable, which keeps its carrier: lab cable a1:high --cut both"""
    given = {key: value for key, value in changes.items() if value is not None}
    _lab().cable(name, restore=restore, **given)


@main.command()
@click.argument("one")
@click.argument("other")
def uncouple(one: str, other: str) -> None:
    """Part two formations: lab uncouple a b"""
    _lab().uncouple(one, other)


@main.command()
@click.argument("name")
@click.option("--loss", type=float, metavar="PERCENT", help="Random loss, each way.")
@click.option("--delay", type=float, metavar="MS", help="Delay, each way.")
@click.option("--jitter", type=float, metavar="MS", help="Spread either side of the delay.")
@click.option("--rate", metavar="5mbit", help="Rate, each way.")
@click.option("--load", metavar="24mbit", help="Other users' UDP, each way.")
@click.option("--cut", type=click.Choice(["up", "down", "both"]), help="Up is toward the ground.")
@click.option("--buffer", metavar="1MB", help="The queue in front of the rate.")
@click.option("--batch", type=float, metavar="MS", help="Deliver only this often.")
@click.option("--reorder", type=float, metavar="PERCENT", help="Packets that come late.")
@click.option("--reorder-by", type=float, metavar="MS", help="How late; 10 if left out.")
@click.option("--police", metavar="2mbit", help="Drop what is over this rate, with no queue.")
@click.option("--bucket", metavar="64kB", help="The burst that the policer allows.")
@click.option("--restore", is_flag=True, help="Go back to the scenario's conditions.")
def link(name: str, restore: bool, **changes: Any) -> None:
    """Impair a radio link. Conditions that are not named stay as they are."""
    given = {key: value for key, value in changes.items() if value is not None}
    _lab().link(name, restore=restore, **given)


@main.command()
def replay() -> None:
    """Play every link's trace from its start again."""
    _lab().replay()


@main.command()
@click.argument("formation")
@click.option("--at", type=railway.post, metavar="POST", help="Such as 0k300m.")
@click.option(
    "--speed", type=click.FloatRange(-400, 400), default=0, metavar="KMH", help="Up if below 0."
)
def move(formation: str, at: float | None, speed: float) -> None:
    """Place a formation on the line, or drive it until the line ends."""
    _lab().move(formation, at, speed)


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
def drive(name: str) -> None:
    """The background process behind `move`."""
    from netlab.lab import Lab
    from netlab.wiring import driving

    lab = Lab(name)
    driving.drive(lab, lab.state.scenario)


@main.command()
@click.argument("host")
def kill(host: str) -> None:
    """SIGKILL a router's daemon."""
    _lab().kill(host)


@main.command()
@click.argument("host")
def start(host: str) -> None:
    """Start a router's daemon again, ending any bypass."""
    _lab().start_routers(host)


@main.command()
@click.argument("host")
@click.option("--to", "release", metavar="COMMIT", help="A release, in place of the checkout.")
def upgrade(host: str, release: str | None) -> None:
    """Restart a router's daemon as the checkout, keeping its config and state."""
    _lab().upgrade(host, release)


@main.command()
@click.argument("host")
def bypass(host: str) -> None:
    """Kill a car's router, and close the relay that joins its two cables."""
    _lab().bypass(host)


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
    "--set", "sets", type=click.Choice(SETS), multiple=True, help="[default: the first 3]"
)
@click.option(
    "--contender",
    "contenders",
    type=click.Choice(["alone", "mptcp", "switch", "bond", "released"]),
    multiple=True,
    help="[default: the first 4]",
)
@click.option(
    "--traffic",
    type=click.Choice(["cubic", "bbr", "eight", "video"]),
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
