# Joins a packet that was too long for its cable, and came in parts.
#
# The parts share the packet's number. They are padded to one size, so that they leave in one run.

cdef enum:
    MAX_CAR_PARTS = 16
    GATHERING_ROOM = MAX_TUNNEL_MTU + MAX_CAR_PARTS
    GATHERING_PACKETS = 4


cdef struct Gathering:
    uint32_t number, count, size
    uint32_t missing  # a bit for each part; 0 while unused
    uint8_t data[GATHERING_ROOM]


cdef inline Drop join_part(
    Gathering* places, uint32_t number, Cursor* body, Drops drops
) noexcept nogil:
    """Replace a part with its whole packet. The data of that is NULL while a part is missing."""
    cdef Gathering* place = &places[number % GATHERING_PACKETS]
    cdef uint32_t index = read8(body)
    cdef uint32_t count = read8(body)
    cdef Cursor part = rest_of(body)
    cdef uint32_t size = part.length
    body.data = NULL
    if not size or not index < count <= MAX_CAR_PARTS or count * size > GATHERING_ROOM:
        return MALFORMED
    if place.missing and (place.number != number or place.count != count or place.size != size):
        drops.note(INCOMPLETE)
        place.missing = 0
    if not place.missing:
        place.number, place.count, place.size, place.missing = number, count, size, (1 << count) - 1
    memcpy(place.data + index * size, part.data, size)
    place.missing &= ~(1U << index)
    if not place.missing:
        body[0] = cursor_over(place.data, count * size)
    return PASS
