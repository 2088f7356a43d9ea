# Joins a message that was too long for its link, and came in parts.
#
# The parts have consecutive counters, so the first one's counter names the message. Each but the
# last is full. A few messages may be incomplete at once, and a new one displaces the oldest.

cdef enum:
    FITS_ANY_MEDIUM = 1180  # a packet's bytes; sealed, and over IPv6, that is IPv6's least MTU
    NARROW_TEXT = FITS_ANY_MEDIUM + 24  # with its envelope

    # A sealed text is an echo and a message. A message opens with its kind.
    ECHO_LENGTH = 4
    TEXT_HEADER = 5
    PART_HEADER = 7  # with the part's index, and the count of parts

    PART = 10  # its kind
    PART_BYTES = NARROW_TEXT - PART_HEADER
    MAX_PARTS = 51
    MAX_CONTROL = 60000
    INCOMPLETE_MESSAGES = 4

NARROW_MTU = FITS_ANY_MEDIUM


cdef struct Incomplete:
    uint8_t* data  # NULL while unused
    uint64_t first_counter
    uint32_t count, missing, length


cdef struct Reassembly:
    Incomplete messages[INCOMPLETE_MESSAGES]


cdef Drop reassemble(
    Reassembly* reassembly, uint64_t counter, Cursor part, Cursor* whole, Drops drops
) noexcept nogil:
    """Give a part's whole message, whose data the caller must free. That is NULL until then.

    No counter may be given twice.
    """
    cdef uint32_t index, count, size
    cdef Incomplete* message
    whole.data = NULL
    skip(&part, 1)  # its kind
    index = read8(&part)
    count = read8(&part)
    size = bytes_left(&part)
    if not 0 < size <= PART_BYTES:
        return MALFORMED
    if not index < count <= MAX_PARTS or index + 1 < count and size != PART_BYTES:
        return MALFORMED
    message = place_of(reassembly, counter - index, drops)
    if message.data == NULL:
        message[0] = Incomplete(NULL, counter - index, count, count, 0)
        message.data = <uint8_t*>malloc(count * PART_BYTES)
        if message.data == NULL:
            return QUEUE_FULL
    if message.count != count:
        return MALFORMED
    memcpy(message.data + index * PART_BYTES, read_bytes(&part, size), size)
    message.length += size
    message.missing -= 1
    if not message.missing:
        whole[0] = cursor_over(message.data, message.length)
        message.data = NULL
    return PASS


cdef Incomplete* place_of(Reassembly* reassembly, uint64_t counter, Drops drops) noexcept nogil:
    cdef Incomplete* place = reassembly.messages
    cdef Incomplete* each
    cdef int index
    for index in range(INCOMPLETE_MESSAGES):
        each = &reassembly.messages[index]
        if each.data != NULL and each.first_counter == counter:
            return each
        if each.data == NULL or place.data != NULL and each.first_counter < place.first_counter:
            place = each
    if place.data != NULL:
        drops.note(INCOMPLETE)
        free(place.data)
        place.data = NULL
    return place


cdef void end_reassembly(Reassembly* reassembly) noexcept nogil:
    cdef int index
    for index in range(INCOMPLETE_MESSAGES):
        free(reassembly.messages[index].data)
