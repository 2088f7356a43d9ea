"""`trainrouterctl send`, `outbox`, `inbox`, `publish` and `get`."""

import json
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, TypeVar

import click

from trainrouterd.api.results import Incoming, Item, Outgoing, Partial
from trainrouterd.cli.output import writing
from trainrouterd.cli.show import json_option, print_result
from trainrouterd.errors import NotFoundError, UserError

if TYPE_CHECKING:
    from trainrouterd.client import Client

POLL_S = 0.2
PUBLISH_WAIT_S = 10
EXPLAIN_S = 10

To = TypeVar("To")
Result = TypeVar("Result")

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


def _follow(message: Outgoing, limit_s: float, *, explains: bool = False) -> Outgoing:
    """If it `explains`, it says once why the wait is long, where no bar does."""
    began, explains = time.monotonic(), explains and not sys.stderr.isatty()
    with _bar("sending") as progress:
        while message.state in ("waiting", "sending") and time.monotonic() < began + limit_s:
            time.sleep(POLL_S)
            if (message := _client().state(message.id)).late:
                break
            progress(message.delivered_bytes, message.size, message.why)
            if explains and message.state == "waiting" and time.monotonic() > began + EXPLAIN_S:
                click.echo(f"still waiting: {message.why}", err=True)
                explains = False
    return message


def _hand_over(
    file: IO[bytes], recipients: Sequence[To], hand: Callable[..., Result]
) -> tuple[list[Result], list[str]]:
    """Call `hand(file, to, progress)` for each. Gives what was accepted, and the refusals."""
    if len(recipients) == 1:
        with _bar("handing over") as progress:
            return [hand(file, recipients[0], progress)], []
    accepted, refusals = [], []
    with ExitStack() as files:
        try:  # it may be a pipe, or be growing
            shutil.copyfileobj(file, copy := files.enter_context(TemporaryFile()))
            copy.flush()
        except OSError as error:
            raise UserError(f"cannot copy the data for several: {error.strerror}") from None
        for to in recipients:
            copy.seek(0)
            try:
                with _bar(f"handing over for {to}") as progress:
                    accepted.append(hand(copy, to, progress))
            except UserError as error:
                refusals.append(f"not accepted for {to}: {error}")
    return accepted, refusals


def _print_each(records: Sequence[Item | Outgoing], given: int, as_json: bool) -> None:
    """The JSON is a list if several recipients were given."""
    if given > 1 and as_json:
        _print("outbox", records, as_json)
    elif given == 1:
        _print_one(records[0], as_json)
    else:
        for topic, kind in (("items", Item), ("outbox", Outgoing)):
            if of_kind := [each for each in records if isinstance(each, kind)]:
                _print(topic, of_kind, as_json)


@click.command()
@click.argument("file", type=click.File("rb"))
@click.option(
    "--to",
    required=True,
    multiple=True,
    metavar="NAME",
    help="A router, a formation or a train number. Repeat it to send to several.",
)
@click.option("--within", metavar="TIME", help="A deadline such as 10m, or now.")
@click.option("--now", is_flag=True, help="At once, on every medium.")
@click.option("--max-cost", type=float, help="In the unit of the media's cost.")
@click.option("--name", help="A label for the recipient; the file's name if left out.")
@click.option("--key", help="A repeat with the same key sends nothing.")
@click.option("--class", "traffic_class", metavar="NAME", help="The class to take a priority from.")
@click.option("--wait", is_flag=True, help="Until it is delivered; fail if it is not, or is late.")
@json_option
def send(
    file: IO[bytes], to: tuple[str, ...], now: bool, wait: bool, as_json: bool, **options: Any
) -> None:
    """Hand FILE over, to be delivered once. With no deadline it waits for the cheapest medium."""
    if now and options["within"]:
        raise click.UsageError("give --now or --within, not both")
    own_name = Path(file.name).name.encode(errors="replace")[-90:].decode(errors="ignore")
    options["name"] = options["name"] or "".join(filter(str.isprintable, own_name)).strip() or None
    options["within"] = "now" if now else options["within"]
    recipients, key = list(dict.fromkeys(to)), options.pop("key")

    def hand(data: IO[bytes], name: str, progress: Callable[..., None]) -> Outgoing:
        own_key = f"{key} to {name}" if key and len(recipients) > 1 else key
        return _client().send(data, name, key=own_key, **options, progress=progress)

    messages, faults = _hand_over(file, recipients, hand)
    if wait:
        messages = [_follow(each, float("inf"), explains=not as_json) for each in messages]
    _print_each(messages, len(recipients), as_json)
    for each in messages:
        if wait and (each.state != "delivered" or each.late):
            which = f"the one to {each.to}" if len(recipients) > 1 else "it"
            faults.append(
                f"{which} {'has missed its deadline' if each.late else f'is {each.state}'}"
            )
    if faults:
        raise UserError("\n".join(faults))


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
@click.option(
    "--to",
    multiple=True,
    metavar="ROUTER",
    help="The ground router; the nearest if left out. Repeat it to publish on several.",
)
@json_option
def publish(name: str, file: IO[bytes], to: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Publish FILE as the item NAME."""

    def hand(data: IO[bytes], ground: str | None, progress: Callable[..., None]) -> Item | Outgoing:
        result = _client().publish(name, data, to=ground, **options, progress=progress)
        if (
            isinstance(result, Outgoing)
            and (result := _follow(result, PUBLISH_WAIT_S)).state == "failed"
        ):
            raise UserError(result.why)
        return result

    grounds: list[str | None] = [*dict.fromkeys(to)] or [None]
    results, faults = _hand_over(file, grounds, hand)
    _print_each(results, len(grounds), as_json)
    if faults:
        raise UserError("\n".join(faults))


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
