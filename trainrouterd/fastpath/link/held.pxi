# Packets that outlive their cycle: in a queue, in flight, or waiting for those before them.


cdef enum Fate:
    UNSENT
    LOST
    OVERDUE


cdef struct Held:
    Ring ring  # first, so that a `Ring*` in a list of packets is also a `Held*`
    Envelope envelope
    Packet packet
    int64_t sent_ns  # or, in a queue, when it came
    int64_t due_ns
    uint32_t resends
    uint32_t way  # which one it last took
    Fate fate
    Account* account


cdef Held* hold(
    Memory memory, const Envelope* envelope, const Packet* packet, void* owner
) noexcept nogil:
    """A copy of a packet, or NULL if there is no room. Bulk leaves the last quarter to others."""
    cdef Account* account = memory.account
    cdef size_t size = sizeof(Held) + packet.length, room = account.most_bytes
    cdef Held* held
    if envelope.is_bulk and not envelope.wants_confirmation:
        room -= room // 4
    held = <Held*>malloc(size) if account.held_bytes + size <= room else NULL
    if held != NULL:
        account.held_bytes += size
        held.account = account
        start_ring(&held.ring, owner)
        held.envelope, held.resends, held.fate = envelope[0], 0, UNSENT
        copy_packet(&held.packet, <uint8_t*>(held + 1), packet)
    return held


cdef void let_go(Held* held) noexcept nogil:
    give_back(held.account, sizeof(Held) + held.packet.length)
    leave(&held.ring)
    free(held)


cdef void let_all_go(Ring* packets) noexcept nogil:
    while not is_alone(packets):
        let_go(<Held*>packets.after)
