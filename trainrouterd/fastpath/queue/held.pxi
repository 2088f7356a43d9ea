# Packets that outlive their cycle: in a queue, in flight, or waiting for those before them.


cdef enum Fate:
    UNSENT
    LOST
    OVERDUE


# Its owner's record follows it in memory, and then the packet's bytes.
cdef struct Held:
    Ring ring  # first, so that a `Ring*` in a list of packets is also a `Held*`
    Packet packet
    int64_t sent_ns  # or, in a queue, when it came
    int64_t due_ns
    uint32_t resends
    Fate fate
    Account* account


cdef inline Traffic* traffic_of(const Held* held) noexcept nogil:
    return <Traffic*>(held + 1)


cdef Held* hold(
    Memory memory, const Traffic* traffic, size_t record_size, const Packet* packet, void* owner
) noexcept nogil:
    """A copy of a packet, and of the record that begins at `traffic`. NULL if there is no room.

    Bulk leaves some to small flows, and the worse its priority, the more.
    """
    cdef Account* account = memory.account
    cdef size_t size = sizeof(Held) + record_size + packet.length, room = account.most_bytes
    cdef Held* held
    if traffic.is_bulk:
        room -= room // 32 * (1 + traffic.priority)
    held = <Held*>malloc(size) if account.held_bytes + size <= room else NULL
    if held != NULL:
        account.held_bytes += size
        held.account, held.resends, held.fate = account, 0, UNSENT
        start_ring(&held.ring, owner)
        copy_packet(&held.packet, put_bytes(<uint8_t*>(held + 1), traffic, record_size), packet)
    return held


cdef inline size_t size_of(const Held* held) noexcept nogil:
    return held.packet.ip + held.packet.length - <uint8_t*>held


cdef void let_go(Held* held) noexcept nogil:
    give_back(held.account, size_of(held))
    leave(&held.ring)
    free(held)


cdef void let_all_go(Ring* packets) noexcept nogil:
    while not is_alone(packets):
        let_go(<Held*>packets.after)
