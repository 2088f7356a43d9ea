# All that a queue knows of a packet, besides its bytes.
#
# Whoever queues packets has a record of its own for each, which begins with a `Traffic`: RITP's
# `Envelope`, or a `CableRecord`. The queue keeps the whole record, and reads only that beginning.

cdef enum:
    NS_PER_MS = 1000000


cdef struct Traffic:
    Claim claim  # with the rank by this router's table
    int64_t expires_ns  # 0 for never
    uint32_t flow
    uint8_t priority  # 0 is the best
    uint8_t is_bulk, is_ack, minds_order
    uint8_t is_message  # it is no IP packet, but one router's word to another
    uint8_t must_arrive  # so it may use the memory that other bulk leaves free


cdef inline bint has_expired(const Traffic* traffic, int64_t now_ns) noexcept nogil:
    return 0 < traffic.expires_ns <= now_ns
