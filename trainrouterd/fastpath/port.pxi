# What all ports share: a descriptor, limits, and a place in the list of ports to flush.

cdef enum:
    MAX_PORTS = 32


cdef class Port:
    cdef public int fd  # Python owns the descriptor; -1 while there is none
    cdef public Limiter limiter
    cdef public object on_control  # called with what is not a forwarded packet
    cdef Drops drops
    cdef bint unflushed

    def __init__(self, Drops drops not None):
        self.fd = -1
        self.drops = drops

    cdef inline bint allows(self, uint32_t source, uint32_t length, int64_t now_ns) noexcept nogil:
        return self.limiter is None or self.limiter.allows(source, length, now_ns)

    cdef void flush(self) noexcept nogil:
        self.unflushed = False

    cdef inline void count_failure(self, uint32_t packets) noexcept nogil:
        self.drops.add(PORT_BUSY if errno in (EAGAIN, ENOBUFS) else SEND_FAILED, packets)
