"""The commands that change a running scenario. A scenario's `events` give them too."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from trainrouterd.config import railway

if TYPE_CHECKING:
    from netlab.stage import Stage

Where = Callable[[], "Stage"]

verbs = click.Group()


def _numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",") if each]


@verbs.command()
@click.argument("one")
@click.argument("other")
@click.option("--crossed", is_flag=True, help="Join each first cable to the other's second.")
@click.pass_obj
def couple(stage: Where, one: str, other: str, crossed: bool) -> None:
    """Join two ends: lab couple a:high b:low"""
    stage().couple(one, other, crossed=crossed)


@verbs.command()
@click.argument("name")
@click.option("--cut", type=click.Choice(["in", "out", "both"]), help="Out is from that router.")
@click.option("--loss", type=float, metavar="PERCENT", help="Random loss, each way.")
@click.option("--rate", metavar="10mbit", help="Rate, each way.")
@click.option("--buffer", metavar="1MB", help="The queue in front of the rate.")
@click.option("--restore", is_flag=True, help="Make it as new.")
@click.pass_obj
def cable(stage: Where, /, name: str, restore: bool, **changes: Any) -> None:
    """Impair an inter-car cable, which keeps its carrier: lab cable a1:high --cut both"""
    given = {key: value for key, value in changes.items() if value is not None}
    stage().cable(name, restore=restore, **given)


@verbs.command()
@click.argument("one")
@click.argument("other")
@click.pass_obj
def uncouple(stage: Where, one: str, other: str) -> None:
    """Part two formations: lab uncouple a b"""
    stage().uncouple(one, other)


@verbs.command()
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
@click.option("--rate-up", metavar="200kbit", help="Another rate toward the ground.")
@click.option("--neighbour", type=click.Choice(["up", "down", "both"]), help="Another user's TCP.")
@click.option("--wander", type=float, metavar="MS", help="How far the delay drifts up.")
@click.option("--steps", type=_numbers, metavar="0,15,4", help="Extra delays, by turns.")
@click.option("--step-every", type=float, metavar="S", help="15 if left out.")
@click.option("--step-hold", type=float, metavar="MS", help="Packets wait so long at a step.")
@click.option("--step-gap", type=float, metavar="MS", help="Packets are lost so long at a step.")
@click.option("--mtu", type=int, metavar="BYTES", help="Larger packets vanish.")
@click.option("--drops-dscp", type=int, metavar="46", help="Packets with this mark vanish.")
@click.option("--sleep-after", type=float, metavar="S", help="The radio sleeps when idle so long.")
@click.option(
    "--wake", type=float, metavar="MS", help="How long it takes to wake; 500 if left out."
)
@click.option("--nat-changes", type=float, metavar="S", help="A flow gets a new port this often.")
@click.option("--nat-forgets", type=float, metavar="S", help="An idle flow is forgotten.")
@click.option("--throttle", metavar="500kbit", help="The rate for a long UDP flow.")
@click.option("--throttle-after", metavar="10MB", help="When a flow is long; 10 MB if left out.")
@click.option("--restore", is_flag=True, help="Go back to the scenario's conditions.")
@click.pass_obj
def link(stage: Where, /, name: str, restore: bool, **changes: Any) -> None:
    """Impair a radio link. Conditions that are not named stay as they are."""
    given = {key: value for key, value in changes.items() if value is not None}
    stage().link(name, restore=restore, **given)


@verbs.command()
@click.argument("formation")
@click.option("--at", type=railway.post, metavar="POST", help="Such as 0k300m.")
@click.option(
    "--speed", type=click.FloatRange(-400, 400), default=0, metavar="KMH", help="Up if below 0."
)
@click.pass_obj
def move(stage: Where, formation: str, at: float | None, speed: float) -> None:
    """Place a formation on the line, or drive it until the line ends."""
    stage().move(formation, at, speed)


@verbs.command()
@click.argument("host")
@click.pass_obj
def kill(stage: Where, host: str) -> None:
    """SIGKILL a router's daemon."""
    stage().kill(host)


@verbs.command()
@click.argument("host")
@click.pass_obj
def start(stage: Where, host: str) -> None:
    """Start a router's daemon again, ending any bypass."""
    stage().start_routers(host)


@verbs.command()
@click.argument("host")
@click.pass_obj
def bypass(stage: Where, host: str) -> None:
    """Kill a car's router, and close the relay that joins its two cables."""
    stage().bypass(host)


@verbs.command()
@click.argument("host")
@click.pass_obj
def freeze(stage: Where, host: str) -> None:
    """Stop a router's daemon where it is, as a box that swaps would."""
    stage().freeze(host)


@verbs.command()
@click.argument("host")
@click.pass_obj
def thaw(stage: Where, host: str) -> None:
    """Let a frozen daemon go on."""
    stage().thaw(host)
