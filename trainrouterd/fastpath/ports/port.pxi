# What all ports share: a descriptor, limits, and a place in the list of ports to flush.

cdef enum:
    MAX_PORTS = 64


cdef class Port(Notifier):
    cdef public int fd  # Python owns the descriptor; -1 while there is none
    cdef public Limiter limiter
    cdef public Sharer sharer
    cdef Ranking ranking  # the pipeline's
    cdef public object on_control  # called with what is not a forwarded packet
    cdef Drops drops
    cdef bint unflushed
    cdef public Capture capture
    cdef public uint32_t capture_interface

    def __init__(self, Drops drops not None):
        self.fd = -1
        self.drops = drops

    cdef inline Drop admit(self, const Packet* packet, int64_t now_ns) noexcept nogil:
        cdef Claim claim = self.ranking.claim_of(packet, 0)
        return self.charge(&claim, self.sharer, now_ns)

    cdef inline Drop charge(self, const Claim* claim, Sharer sharer, int64_t now_ns) noexcept nogil:
        """A source's own limit comes first, so that what it stops uses up no capacity."""
        if claim.rank == REMOVED:
            return SENSOR_REMOVED
        if self.limiter is not None and not self.limiter.admits(claim, now_ns):
            return OVER_LIMIT
        return PASS if sharer is None or sharer.admits(claim, now_ns) else NO_CAPACITY

    cdef inline void show(self, uint32_t way, const Packet* packet) noexcept nogil:
        if self.capture is not None:
            self.capture.add(self.capture_interface, way, packet)

    cdef void flush(self) noexcept nogil:
        self.unflushed = False

    cdef inline void count_failure(self, uint32_t packets) noexcept nogil:
        self.drops.add(PORT_BUSY if errno in (EAGAIN, ENOBUFS) else SEND_FAILED, packets)
