# What joins boxes and terminals: channels on the clock, and LANs.

cdef double ROUNDING_S = 1e-9


cdef class Node(Event):
    """Whatever can be given a packet."""

    cpdef take(self, bytes packet):
        pass


@cython.final
cdef class Pipe(Node):
    """A channel that delivers to `far`, on the ticks of `tick_s` if that is given."""

    cdef readonly Channel channel
    cdef public Node far
    cdef int64_t tick_ns

    def __init__(self, Clock clock not None, Channel channel not None, Node far, double tick_s=0):
        self.clock, self.channel, self.far = clock, channel, far
        self.tick_ns = nanoseconds(tick_s) or 1

    cpdef take(self, bytes packet):
        self.channel.send(packet, self.clock.seconds())
        self.follow()

    cpdef follow(self):
        """Call it after any change to the channel."""
        cdef int64_t due_ns = nanoseconds(self.channel.next_due())
        if due_ns != NEVER:
            self.set_by((due_ns + self.tick_ns - 1) // self.tick_ns * self.tick_ns)

    cdef fire(self):
        for packet in self.channel.receive(self.clock.seconds() + ROUNDING_S):
            if self.far is not None:
                self.far.take(packet)
        self.follow()


@cython.final
cdef class Reach(Node):
    """The way into a pipe from one place. Coverage lets only a share of the packets pass."""

    cdef Pipe pipe
    cdef object random
    cdef public double passing

    def __init__(self, Pipe pipe not None, chance):
        self.pipe, self.random, self.passing = pipe, chance.random, 1

    cpdef take(self, bytes packet):
        if self.passing == 1 or self.passing and self.random() < self.passing:
            self.pipe.take(packet)


@cython.final
cdef class Load(Event):
    """Other users' datagrams, which are for nobody."""

    cdef Reach reach
    cdef bytes packet
    cdef int64_t gap_ns

    def __init__(self, Reach reach not None, uint32_t size, double rate_bps):
        cdef Heading heading = Heading(0, 0, 0, 0, 0, UDP, 0)
        self.clock, self.reach, self.packet = reach.pipe.clock, reach, new_packet(&heading, size)
        self.gap_ns = nanoseconds(8 * (size + reach.pipe.channel.overhead) / rate_bps)
        self.set(self.clock.now_ns)

    cdef fire(self):
        if self.reach.passing:
            self.reach.pipe.channel.enqueue(self.packet, self.clock.seconds())
            self.reach.pipe.follow()
        self.set(self.clock.now_ns + self.gap_ns)


@cython.final
cdef class Lan(Node):
    """A LAN, with the kernels of its routers. It takes no time.

    `hosts` are by address, and `routes` are (first, last, node). A packet that matches neither goes
    to `gateway`, unless it came from there.
    """

    cdef readonly dict hosts
    cdef public list routes
    cdef public Node gateway

    def __init__(self):
        self.hosts, self.routes = {}, []

    cpdef take(self, bytes packet):
        self.route(packet, self.gateway)

    cdef route(self, bytes packet, Node otherwise):
        cdef uint32_t destination = load32(start_of(packet) + IP_DESTINATION), first, last
        cdef Node node = self.hosts.get(destination)
        if node is not None:
            return node.take(packet)
        for first, last, node in self.routes:
            if first <= destination <= last:
                return node.take(packet)
        if otherwise is not None:
            otherwise.take(packet)
