"""Finds the records in a DNS message, without reading them.

A name may point to another, so reading a message's names can take thousands of times longer than
its size suggests. Here no pointer is followed, and the work is bounded by the size.
"""

import struct
from typing import NamedTuple

from dns import flags, rdatatype
from dns.message import Message

HEADER = struct.Struct("!6H")  # id, flags, and the number of records in each section
MAX_NAME_BYTES = 255
MAX_LABEL_BYTES = 63
POINTER = 0xC0
RCODE = 0x000F

_QUESTION = struct.Struct("!HH")  # type, class
_RECORD = struct.Struct("!HHIH")  # type, class, TTL, size of the data
_TTL = struct.Struct("!I")
_TTL_AT = 4


class Record(NamedTuple):
    kind: int
    rdclass: int
    ttl: int
    fields_at: int
    end: int


class Outline(NamedTuple):
    """Of a message with one question."""

    question_end: int
    records: list[Record]
    """The answer and authority sections."""
    additional: list[Record]


def outline(data: bytes, most_records: int) -> Outline:
    """Raises ValueError."""
    try:
        _, _, questions, *counts = HEADER.unpack_from(data)
        if questions != 1 or sum(counts) > most_records:
            raise ValueError("too many or too few records")
        at = question_end = _after_name(data, HEADER.size) + _QUESTION.size
        records = []
        for _ in range(sum(counts)):
            fields_at = _after_name(data, at)
            kind, rdclass, ttl, size = _RECORD.unpack_from(data, fields_at)
            at = fields_at + _RECORD.size + size
            records.append(Record(kind, rdclass, ttl, fields_at, at))
    except (struct.error, IndexError):
        raise ValueError("it is cut short") from None
    if at != len(data):
        raise ValueError("its size is wrong")
    return Outline(question_end, records[: sum(counts[:2])], records[sum(counts[:2]) :])


def _after_name(data: bytes, start: int) -> int:
    at = start
    while 0 < (size := data[at]) <= MAX_LABEL_BYTES:
        at += 1 + size
    if 0 < size < POINTER or at - start >= MAX_NAME_BYTES:
        raise ValueError("a bad name")
    return at + (2 if size else 1)


def is_response_to(query: bytes, data: bytes) -> bool:
    """By its id and its question."""
    name_end = _after_name(query, HEADER.size)
    name, kind = slice(HEADER.size, name_end), slice(name_end, name_end + _QUESTION.size)
    same = data[name].lower() == query[name].lower() and data[kind] == query[kind]
    return same and data[:2] == query[:2] and bool(int.from_bytes(data[2:4]) & flags.QR)


class Relayed(NamedTuple):
    """Another server's response, less its additional section. Its records are passed on unread."""

    data: bytes
    question_end: int
    records: list[Record]
    age_s: int = 0

    @classmethod
    def of(cls, data: bytes, most_records: int) -> "Relayed":
        question_end, records, _ = outline(data, most_records)
        return cls(data[: records[-1].end if records else question_end], question_end, records)

    @property
    def rcode(self) -> int:
        return self.data[3] & RCODE

    @property
    def life_s(self) -> int:
        """An SOA ends with how long the lack of a name may be remembered."""
        soas = (each for each in self.records if each.kind == rdatatype.SOA)
        minimums = [int.from_bytes(self.data[each.end - _TTL.size : each.end]) for each in soas]
        return min([each.ttl for each in self.records] + minimums, default=0)

    def within(self, response: Message, room: int) -> bytes:
        """Put our records in a response that has the same question. Pointers then still hold."""
        response.flags = flags.Flag(response.flags & ~RCODE | self.rcode)
        empty = response.to_wire(max_size=room)
        if len(empty) + len(self.data) - self.question_end > room:
            response.flags |= flags.TC
            return response.to_wire(max_size=room)
        data = bytearray(self.data)
        for each in self.records:
            _TTL.pack_into(data, each.fields_at + _TTL_AT, max(0, each.ttl - self.age_s))
        head = empty[:6] + self.data[6:10] + empty[10 : self.question_end]  # with our two counts
        return head + data[self.question_end :] + empty[self.question_end :]
