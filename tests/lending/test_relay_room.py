from types import SimpleNamespace
from unittest.mock import Mock

from trainrouterd.lending import relay
from trainrouterd.messages.routing import CONTROL
from trainrouterd.ritp.notes import EXEMPT, HEADER, Kind


def test_an_applications_fetches_leave_room_for_the_daemons_own():
    def note(kind, flags, number):
        return HEADER.pack(kind, flags, 0) + b'{"id": %d}' % number

    pipeline, notes = Mock(), Mock()
    lead = relay.NoteRelay(None, pipeline, notes, Mock(adjacencies=dict))
    lead.follow_formation([SimpleNamespace(router=lambda plan: 3)], None)
    for number, flags in enumerate([0] * relay.MAX_FETCHES + [EXEMPT]):
        want = relay.pack(1, CONTROL, None) + note(Kind.WANT, flags, number)
        pipeline.lending.notes.handler(3, want)
    assert notes.on_arrival(1, note(Kind.OFFER, EXEMPT, relay.MAX_FETCHES))
    assert pipeline.lending.send_note.call_args.args[0] == 3
