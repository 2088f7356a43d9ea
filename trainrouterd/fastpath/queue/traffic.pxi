# All that a queue knows of a packet, besides its bytes.
#
# Whoever queues packets has a record of its own for each, which begins with a `Traffic`: RITP's
# `Envelope`, or a `CableRecord`. The queue keeps the whole record, and reads only that beginning.

cdef enum:
    NS_PER_MS = 1000000
    PRIORITIES = 8
    MAX_SHARES = 8


# What a class gets even when better priorities would take everything
cdef struct Guarantee:
    uint16_t number  # from 1 to MAX_SHARES, or 0 for none
    uint16_t per_mille


cdef struct Traffic:
    Claim claim  # with the rank by this router's table
    int64_t expires_ns  # 0 for never
    uint32_t host, flow
    Guarantee share
    uint8_t priority  # 0 is the best
    uint8_t is_bulk, is_ack, minds_order
    uint8_t is_opening  # a handshake or a first request, for which its whole flow waits
    uint8_t is_message  # it is no IP packet, but one router's word to another


cdef inline bint has_expired(const Traffic* traffic, int64_t now_ns) noexcept nogil:
    return 0 < traffic.expires_ns <= now_ns
