"""Reads the notes of transfers, checks who speaks, and hands each to the way that it belongs to."""

from trainrouterd.messages import wire
from trainrouterd.messages.dispatch import Dispatcher
from trainrouterd.messages.exchange import Exchange
from trainrouterd.messages.own import OwnMessages
from trainrouterd.messages.partials import Partials
from trainrouterd.messages.receiver import Receiver
from trainrouterd.messages.wire import Lack, Offer, Receipt, Status, Want
from trainrouterd.ritp.notes import Kind, Note, Notes


class Intake:
    def __init__(
        self,
        notes: Notes,
        own: OwnMessages,
        receiver: Receiver,
        dispatcher: Dispatcher,
        exchange: Exchange,
        partials: Partials,
    ) -> None:
        self._notes, self._own, self._receiver = notes, own, receiver
        self._dispatcher, self._exchange, self._partials = dispatcher, exchange, partials
        self.has_store = False
        """Until the store has been read, applications' offers are left to be repeated."""
        notes.listen(Kind.OFFER, self._hear_offer)
        notes.listen(Kind.DATA, self._hear_data)
        notes.listen(Kind.RECEIPT, self._hear_receipt)
        notes.listen(Kind.WANT, self._hear_want)
        notes.listen(Kind.LACK, self._hear_lack)

    def _hear_offer(self, note: Note) -> None:
        offer = Offer.model_validate_json(note.body)
        if isinstance(offer.label, wire.Message):
            wire.check_sender(offer.label.sender, note)
        elif note.from_train:
            raise ValueError("a train has no items to give")
        if offer.is_own:
            self._own.receiver.take_offer(offer, note.origin)
        elif self.has_store:
            self._receiver.take_offer(offer, note.origin)

    def _hear_data(self, note: Note) -> None:
        transfer, serial, offset = wire.DATA.unpack_from(note.body)
        receiver = self._own.receiver if transfer in self._own.receiver.arrivals else self._receiver
        receiver.take_data(note.origin, transfer, serial, offset, note.body[wire.DATA.size :])

    def _hear_receipt(self, note: Note) -> None:
        receipt = Receipt.decode(note.body)
        origin = note.origin
        if self._own.courier.hear(origin, receipt) or self._dispatcher.hear(origin, receipt):
            return
        if receipt.status is Status.REFUSED and self.has_store:  # by its own sender
            self._partials.hear_withdrawal(origin, receipt.id)

    def _hear_want(self, note: Note) -> None:
        want = Want.model_validate_json(note.body)
        wire.check_sender(want.sender, note)
        if self._notes.on_train:
            raise ValueError("a train has no items to give")
        (self._own if wire.is_own(want.name) else self._exchange).hear_want(want, note)

    def _hear_lack(self, note: Note) -> None:
        lack = Lack.model_validate_json(note.body)
        if note.from_train:
            raise ValueError("a train is asked for no items")
        if not self._own.hear_lack(lack, note.origin):
            self._exchange.hear_lack(lack)
