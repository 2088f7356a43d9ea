"""`trainrouterctl send`, `outbox`, `inbox`, `publish` and `get`."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from trainrouterd.api.results import Incoming, Item, Outgoing, Partial
from trainrouterd.cli.output import writing
from trainrouterd.cli.show import json_option, print_result
from trainrouterd.errors import NotFoundError, UserError

if TYPE_CHECKING:
    from trainrouterd.client import Client

POLL_S = 0.2
PUBLISH_WAIT_S = 10

output_option = click.option(
    "-o", "--output", type=Path, metavar="FILE", help="Where to write, if not to standard output."
)


def _client() -> "Client":
    from trainrouterd.client import Client

    return Client(click.get_current_context().obj)


def _print(
    topic: str, records: Sequence[Incoming | Item | Outgoing | Partial], as_json: bool
) -> None:
    print_result(topic, [asdict(record) for record in records], as_json)


def _print_one(record: Item | Outgoing, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(asdict(record), indent=2, ensure_ascii=False))
    else:
        _print("items" if isinstance(record, Item) else "outbox", [record], as_json)


@contextmanager
def _bar(title: str) -> Iterator[Callable[..., None]]:
    """It is drawn only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    columns = progress.BarColumn(), progress.DownloadColumn(), progress.TransferSpeedColumn(), text
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total, why=None: bar.update(
            task, completed=done, total=total, description=why or title
        )


def _save(output: Path | None, fetch: Callable[..., object]) -> None:
    with _bar("receiving") as progress, writing(output) as file:
        fetch(file, progress=progress)


def _follow(message: Outgoing, limit_s: float = float("inf")) -> Outgoing:
    until = time.monotonic() + limit_s
    with _bar("sending") as progress:
        while message.state in ("waiting", "sending") and time.monotonic() < until:
            time.sleep(POLL_S)
            if (message := _client().state(message.id)).late:
                break
            progress(message.delivered_bytes, message.size, message.why)
    return message


@click.command()
@click.argument("file", type=click.File("rb"))
@click.option("--to", required=True, metavar="ROUTER", help="A router, or a formation.")
@click.option("--within", metavar="TIME", help="A deadline such as 10m, or now.")
@click.option("--now", is_flag=True, help="At once, on every medium.")
@click.option("--max-cost", type=float, help="In the unit of the media's cost.")
@click.option("--name", help="A label for the recipient; the file's name if left out.")
@click.option("--key", help="A repeat with the same key sends nothing.")
@click.option("--class", "traffic_class", metavar="NAME", help="The class to take a priority from.")
@click.option("--wait", is_flag=True, help="Until it is delivered; fail if it is not, or is late.")
@json_option
def send(file: IO[bytes], now: bool, wait: bool, as_json: bool, **options: Any) -> None:
    """Hand FILE over, to be delivered once. With no deadline it waits for the cheapest medium."""
    if now and options["within"]:
        raise click.UsageError("give --now or --within, not both")
    own_name = Path(file.name).name.encode(errors="replace")[-90:].decode(errors="ignore")
    options["name"] = options["name"] or "".join(filter(str.isprintable, own_name)).strip() or None
    options["within"] = "now" if now else options["within"]
    with _bar("handing over") as progress:
        message = _client().send(file, **options, progress=progress)
    message = _follow(message, float("inf") if wait else 0)
    _print_one(message, as_json)
    if wait and (message.state != "delivered" or message.late):
        sys.exit("it has missed its deadline" if message.late else f"it is {message.state}")


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def outbox(context: click.Context, as_json: bool) -> None:
    """List the messages that this router has accepted, and why any waits."""
    if not context.invoked_subcommand:
        _print("outbox", _client().outbox(), as_json)


@outbox.command("show")
@click.argument("message", metavar="ID")
@json_option
def show_one(message: str, as_json: bool) -> None:
    """Say how one message is doing."""
    _print_one(_client().state(message), as_json)


@outbox.command()
@click.argument("message", metavar="ID")
@json_option
def cancel(message: str, as_json: bool) -> None:
    """Send no more of a message."""
    _print_one(_client().cancel(message), as_json)


@click.group(invoke_without_command=True)
@click.option("--partial", is_flag=True, help="List those of which only a part has come.")
@json_option
@click.pass_context
def inbox(context: click.Context, partial: bool, as_json: bool) -> None:
    """List the messages that have arrived, each with its SHA-256."""
    if context.invoked_subcommand:
        return
    if partial:
        _print("partial", _client().partial(), as_json)
        return
    _print("inbox", _client().inbox(), as_json)
    with suppress(NotFoundError):  # from the daemon of an earlier release
        if not as_json and (parts := _client().partial()):
            click.echo("\nThese have come only in part:")
            _print("partial", parts, as_json)


@inbox.command()
@click.argument("message", metavar="ID")
@output_option
def read(message: str, output: Path | None) -> None:
    """Write a message's data out."""
    _save(output, lambda file, progress: _client().read(message, file, progress))


@inbox.command()
@click.argument("messages", metavar="ID...", nargs=-1, required=True)
def remove(messages: tuple[str, ...]) -> None:
    """Remove messages, and free their room. The sender of a partial one is told that it failed."""
    for message in messages:
        _client().remove(message)


@click.command()
@click.argument("name")
@click.argument("file", type=click.File("rb"))
@click.option("--lifetime", default="1h", show_default=True, metavar="TIME")
@click.option("--version", type=int, help="The next, if left out.")
@click.option("--to", metavar="ROUTER", help="The ground router; the nearest if left out.")
@json_option
def publish(name: str, file: IO[bytes], as_json: bool, **options: Any) -> None:
    """Publish FILE as the item NAME."""
    with _bar("handing over") as progress:
        result = _client().publish(name, file, **options, progress=progress)
    if (
        isinstance(result, Outgoing)
        and (result := _follow(result, PUBLISH_WAIT_S)).state == "failed"
    ):
        raise UserError(result.why)
    _print_one(result, as_json)


@click.command()
@click.argument("name")
@output_option
@click.option("--min-version", type=int, default=0, help="Pass over copies of a lower version.")
def get(name: str, output: Path | None, min_version: int) -> None:
    """Write out a fresh copy of the item NAME, from the nearest router that has one."""
    _save(output, lambda file, **bar: _client().get(name, file, min_version=min_version, **bar))


@click.command()
@json_option
def items(as_json: bool) -> None:
    """List the fresh items that this router holds."""
    _print("items", _client().items(), as_json)


COMMANDS = send, outbox, inbox, publish, get, items
