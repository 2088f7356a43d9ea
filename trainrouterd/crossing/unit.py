"""A wayside or ground router's side of feeds: it hears trains, and sends them its sensors' data."""

from contextlib import ExitStack
from functools import partial
from time import monotonic
from typing import Any

from trainrouterd.config import values
from trainrouterd.config.wording import suggestion
from trainrouterd.crossing import inputs
from trainrouterd.crossing.audience import Audience
from trainrouterd.crossing.sender import NOTICES, Sender
from trainrouterd.crossing.wire import Answer, Presence, read_request
from trainrouterd.errors import UserError
from trainrouterd.feature import Context
from trainrouterd.limits.service import LimitService
from trainrouterd.ritp.notes import Kind, Note, Notes


class Unit:
    def __init__(self, context: Context, notes: Notes, limits: LimitService) -> None:
        config, api = context.config, context.api
        self._config, self._notes, self._limits = config, notes, limits
        self._audience = Audience()
        self._senders: dict[str, Sender] = {}
        self._parts: dict[str, ExitStack] = {}
        context.cleanup.callback(self._close)
        self.follow_settings()
        context.on_reload(self.follow_settings, lambda: [config.feeds])
        notes.listen(Kind.PRESENCE, self._hear)
        notes.listen(Kind.FEED_PIECE, self._send_again)
        limits.places = lambda: self._audience.places(monotonic())
        api.topics["nearby"] = lambda: self._audience.describe(monotonic())
        api.topics["feeds"], api.actions["feeds"] = self._describe, self._take_request
        if config.http:
            from trainrouterd.crossing import web

            api.routes += web.wayside_routes(self.sender)

    def _close(self) -> None:
        while self._parts:
            self._parts.popitem()[1].close()

    def follow_settings(self) -> None:
        """A feed that has changed begins afresh, but for a trigger that was set by request."""
        feeds, triggered = self._config.feeds, set()
        for name, sender in list(self._senders.items()):
            if feeds.get(name) != sender.settings or name not in self._parts:
                triggered |= {name} if "api" in sender.describe()["triggers"] else set()
                self._parts.pop(name, ExitStack()).close()
                del self._senders[name]
        for name in [name for name in feeds if name not in self._senders]:
            listed = partial(lambda name: self._limits.table.get(name), name)
            self._senders[name] = Sender(self._config, name, listed, self._audience, self._notes)
            self._senders[name].set_trigger("api", name in triggered)
            with ExitStack() as parts:
                parts.callback(self._senders[name].close)
                inputs.connect(self._senders[name], self._config, parts)
                self._parts[name] = parts.pop_all()

    def _hear(self, note: Note) -> None:
        self._audience.admit(note.origin, now := monotonic())
        self._audience.hear(note.origin, presence := Presence.model_validate_json(note.body), now)
        self._limits.wake()
        for sender in self._senders.values():
            sender.review([note.origin])
        if presence.timed:
            answer = self._answer(presence, now).encode()
            self._notes.send(note.origin, Kind.FEED_PIECE, [answer], NOTICES, exempt=True)

    def _answer(self, presence: Presence, now: float) -> Answer:
        at, echo, epoch = presence.at, presence.echo, self._audience.epoch
        needs_direction = bool(at and not at.direction) and any(
            at and window.direction and window.holds(at.line, window.direction, at.post_m)
            for sender in self._senders.values()
            for window in sender.settings.windows
        )
        warnings = tuple(each.source for each in self._senders.values() if each.is_warning)
        lag_s = now - echo[1] if echo and echo[0] == epoch else None
        return Answer(epoch, now, lag_s, needs_direction, warnings)

    def _send_again(self, note: Note) -> None:
        self._audience.admit(note.origin, monotonic())
        source, serials = read_request(note.body)
        for sender in self._senders.values():
            if sender.source == source:
                sender.send_again(note.origin, serials)

    def sender(self, name: str) -> Sender:
        if not (sender := self._senders.get(values.plain(name))):
            raise UserError(f"there is no such feed; {suggestion(name, list(self._senders))}")
        return sender

    def _take_request(self, body: object) -> list[dict[str, Any]]:
        match body:
            case {"name": str(name), "trigger": bool(on), **rest} if not rest:
                self.sender(name).set_trigger("api", on)
            case {"name": str(name), "value": value, **rest} if not rest:
                if self.sender(name).settings.format != "number":
                    raise UserError("that feed is of pictures, not numbers")
                try:
                    self.sender(name).take_value(values.reading(value), monotonic())
                except ValueError as error:
                    raise UserError(f"value: {error}") from None
            case _:
                raise UserError('send a "name", and either "trigger": true or false, or a "value"')
        return [self.sender(name).describe()]

    def _describe(self) -> list[dict[str, Any]]:
        return [sender.describe() for sender in self._senders.values()]
