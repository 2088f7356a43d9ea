# A note goes from one daemon to another, in RITP like a packet, and never touches a LAN. So its
# origin can be trusted. The fast path reads only its header; ritp/notes.py has the rest.

cdef enum:
    NOTE_HEADER = 6

    NOTE_FROM_TRAIN = 0x01
    NOTE_EXEMPT = 0x02  # from limits; so a train may send only a few

    EXEMPT_BPS = 64000
    EXEMPT_BURST_BITS = 128000


cdef struct NoteHeader:
    uint8_t kind, flags
    uint32_t source  # the sensor that it speaks for, or 0


cdef inline NoteHeader header_of_note(const Packet* note) noexcept nogil:
    """A note that is shorter than its header is refused where it enters."""
    cdef Cursor cursor = cursor_over(note.ip, note.length)
    cdef NoteHeader header
    header.kind = read8(&cursor)
    header.flags = read8(&cursor)
    header.source = read32(&cursor)
    return header


cdef inline uint32_t note_flow(const Packet* note) noexcept nogil:
    """What stands for a packet's ports."""
    cdef NoteHeader header = header_of_note(note)
    return header.kind << 8 | header.flags


cdef inline Drop check_trains_note(const Packet* note, Tokens* exempt, int64_t now) noexcept nogil:
    cdef Rate rate = Rate(<double>EXEMPT_BPS, <double>EXEMPT_BURST_BITS, True)
    cdef NoteHeader header = header_of_note(note)
    if not header.flags & NOTE_FROM_TRAIN or header.source:
        return SPOOFED_SOURCE
    if header.flags & NOTE_EXEMPT:
        return PASS if take_tokens(exempt, &rate, 8.0 * note.length, now) else OVER_LIMIT
    return PASS
