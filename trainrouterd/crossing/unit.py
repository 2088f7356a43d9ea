"""A wayside or ground router's side of feeds: it hears trains, and sends them its sensors' data."""

from contextlib import ExitStack
from functools import partial
from time import monotonic
from typing import Any

from trainrouterd.api.offer import Offer
from trainrouterd.config import values
from trainrouterd.config.models import Config
from trainrouterd.config.wording import suggestion
from trainrouterd.crossing import inputs
from trainrouterd.crossing.audience import Audience
from trainrouterd.crossing.sender import Sender
from trainrouterd.crossing.wire import Presence
from trainrouterd.errors import UserError
from trainrouterd.limits.service import LimitService
from trainrouterd.ritp.notes import Kind, Note, Notes


class Unit:
    def __init__(
        self, config: Config, notes: Notes, limits: LimitService, offer: Offer, parts: ExitStack
    ) -> None:
        self._audience, self._limits = Audience(), limits
        self._senders = {
            name: Sender(config, name, partial(limits.table.get, name), self._audience, notes)
            for name in config.feeds
        }
        for sender in self._senders.values():
            parts.callback(sender.close)
            inputs.connect(sender, parts)
        notes.listen(Kind.PRESENCE, self._hear)
        limits.places = lambda: self._audience.places(monotonic())
        offer.topics["nearby"] = lambda: self._audience.describe(monotonic())
        if self._senders:
            offer.topics["feeds"], offer.actions["feeds"] = self._describe, self._take_request
        if self._senders and config.http:
            from trainrouterd.crossing import web

            offer.routes += web.wayside_routes(self.sender)

    def _hear(self, note: Note) -> None:
        self._audience.hear(note.origin, Presence.model_validate_json(note.body), monotonic())
        self._limits.wake()
        for sender in self._senders.values():
            sender.review()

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
                    self.sender(name).take_value(values.reading(value))
                except ValueError as error:
                    raise UserError(f"value: {error}") from None
            case _:
                raise UserError('send a "name", and either "trigger": true or false, or a "value"')
        return [self.sender(name).describe()]

    def _describe(self) -> list[dict[str, Any]]:
        return [sender.describe() for sender in self._senders.values()]
