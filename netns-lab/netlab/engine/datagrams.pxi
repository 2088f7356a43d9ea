# Numbered UDP datagrams, sent by a plan.


@cython.final
cdef class Datagrams(Node):
    """`times` are from now, and `sizes` are of the payloads. One that never came has no delay."""

    cdef Terminal sender
    cdef Heading heading
    cdef double began
    cdef const double[::1] times
    cdef const uint16_t[::1] sizes
    cdef double[::1] delays
    cdef readonly object delays_s
    cdef readonly Py_ssize_t sent, twice, overtaken
    cdef Py_ssize_t highest

    def __init__(self, Terminal sender not None, destination, port, dscp, times, sizes):
        self.clock, self.sender, self.times, self.sizes = sender.clock, sender, times, sizes
        self.heading = Heading(0, destination, port, port, 0, UDP, dscp)
        self.delays = self.delays_s = array("d", [INFINITY]) * len(times)
        self.began = self.clock.seconds()
        self.set(self.next_ns())

    cdef inline int64_t next_ns(self) noexcept:
        if self.sent == self.times.shape[0]:
            return NEVER
        return nanoseconds(self.began + self.times[self.sent])

    cdef fire(self):
        cdef bytes packet
        while self.next_ns() <= self.clock.now_ns:
            packet = self.sender.new_packet(&self.heading, UDP_PAYLOAD + self.sizes[self.sent])
            store32(start_of(packet) + UDP_PAYLOAD, self.sent)
            self.sent += 1
            self.sender.gateway.take(packet)
        self.set(self.next_ns())

    cpdef take(self, bytes packet):
        cdef Py_ssize_t number = load32(start_of(packet) + UDP_PAYLOAD)
        if number >= self.sent or len(packet) != UDP_PAYLOAD + self.sizes[number]:
            raise ValueError(f"a datagram came to port {self.heading.source_port} damaged")
        if self.delays[number] != INFINITY:
            self.twice += 1
            return
        self.delays[number] = self.clock.seconds() - self.began - self.times[number]
        self.overtaken += number < self.highest
        self.highest = max(self.highest, number)
