# Every reason to drop a packet. reasons.py explains each one to the operator.

cpdef enum Drop:
    PASS = 0
    NOT_IPV4
    MALFORMED
    UNKNOWN_VERSION
    UNKNOWN_SESSION
    FORGED
    REPLAYED
    INCOMPLETE
    DUPLICATE
    TOO_OLD
    BEFORE_START
    MISADDRESSED
    SPOOFED_SOURCE
    NO_ROUTE
    NO_FORMATION
    NO_CAR
    NO_HOST
    NO_MEMBER
    NO_SERVICE
    NO_ZONE
    NOT_HERE
    NOT_ALLOWED
    NO_NEIGHBOUR
    NO_MEDIUM
    NOT_LENT
    BETWEEN_TRAINS
    STALE_TOPOLOGY
    WRONG_WAY
    HOP_LIMIT
    TTL_EXPIRED
    STAYS_ON_LAN
    OUT_OF_RANGE
    TOO_BIG
    OVER_LIMIT
    NO_CAPACITY
    SENSOR_REMOVED
    OVER_QUOTA
    QUEUE_FULL
    WAITED_TOO_LONG
    ACK_SUPERSEDED
    EXPIRED
    UNCONFIRMED
    KEY_EXHAUSTED
    PORT_BUSY
    SEND_FAILED
    CONTROL_QUEUE_FULL
    BAD_CONTROL
    HANDSHAKE_REFUSED

cdef enum:
    MAX_REASONS = 64


@cython.final
cdef class Drops:
    """The count of dropped packets, by reason."""

    cdef uint64_t counts[MAX_REASONS]

    cdef inline void add(self, Drop reason, uint64_t packets) noexcept nogil:
        self.counts[<int>reason] += packets

    cdef inline void note(self, Drop reason) noexcept nogil:
        if reason != PASS:
            self.add(reason, 1)

    def count(self, Drop reason):
        self.note(reason)

    def read(self):
        return {reason.name.lower(): self.counts[<int>reason] for reason in Drop if reason}
