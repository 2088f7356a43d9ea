# A router's box: its interfaces, its descriptors, and the turns of its event loop.
#
# Work takes no time. But the loop takes WAKE_NS to notice a descriptor, so what comes together is
# read together, and time always moves on.

cdef enum:
    WAKE_NS = 50000
    FIRST_FD = 1 << 24  # closing one of ours by mistake closes nothing of the process's
    SOCKET_BYTES = 8 << 20
    BYTES_A_DATAGRAM = 800  # that the kernel counts beside the data
    TUN_PACKETS = 2000
    MEDIUM_MTU = 1500
    ARP_OPERATION = 7  # its low byte
    ARP_TARGET = 24

cdef bytes HOST_MAC = b"\2\0"
cdef Box running = None


@cython.final
cdef class Box:
    """`enter` is called whenever this box's code is to run after another's."""

    cdef Clock clock
    cdef object enter, random_bytes
    cdef int64_t booted_ns  # on the simulated clock, so long before 0
    cdef readonly int64_t wall_zero_ns
    cdef readonly dict interfaces
    cdef dict descriptors, ports
    cdef int next_fd, deaths
    cdef bint is_frozen
    cdef list deferred
    cdef public bint is_mute  # its daemon is dead, and is only being cleared away

    def __init__(self, Clock clock not None, chance, double wall_zero_s, enter):
        self.clock, self.enter, self.random_bytes = clock, enter, chance.randbytes
        self.booted_ns = -chance.randrange(100 * <int64_t>NS_PER_S, 100000 * <int64_t>NS_PER_S)
        self.wall_zero_ns = <int64_t>wall_zero_s * NS_PER_S
        self.interfaces, self.descriptors, self.ports, self.deferred = {}, {}, {}, []
        self.next_fd = FIRST_FD

    def monotonic(self):
        return (self.clock.now_ns - self.booted_ns) / <double>NS_PER_S

    cpdef run_here(self):
        global running
        if running is not self:
            running = self
            self.enter()

    def call_later(self, double delay_s, callback, tuple arguments, context):
        cdef Callback call = Callback.__new__(Callback)
        call.clock, call.box, call.deaths = self.clock, self, self.deaths
        call.callback, call.arguments, call.context = callback, arguments, context
        if delay_s < 1e9:
            call.set(self.clock.now_ns + nanoseconds(delay_s))
        return call

    def watch(self, int fd, reader):
        """None ends the watching."""
        cdef Descriptor descriptor = self.descriptors.get(fd)
        if descriptor is not None:
            descriptor.reader = reader
            descriptor.wake()

    def freeze(self):
        self.is_frozen = True

    def thaw(self):
        cdef Event event
        self.is_frozen = False
        for event in self.deferred:
            event.set_by(self.clock.now_ns)
        self.deferred.clear()

    def clear_away(self):
        """The daemon's descriptors are closed, and its callbacks never run."""
        self.deaths += 1
        for descriptor in list(self.descriptors.values()):
            descriptor.close()


cdef class Turn(Node):
    """An event that needs the box's event loop."""

    cdef Box box

    cdef fire(self):
        if self.box.is_frozen:
            self.box.deferred.append(self)
        else:
            self.box.run_here()
            self.run()

    cdef run(self):
        pass


@cython.final
cdef class Callback(Turn):
    """Stands for asyncio's `Handle`."""

    cdef object callback, context
    cdef tuple arguments
    cdef int deaths

    def cancel(self):
        self.due_ns, self.callback, self.arguments = NEVER, None, None

    def cancelled(self):
        return self.callback is None

    cdef run(self):
        if self.callback is None or self.deaths != self.box.deaths:
            return
        if self.context is None:
            self.callback(*self.arguments)
        else:
            self.context.run(self.callback, *self.arguments)


cdef class Descriptor(Turn):
    cdef readonly int fd
    cdef object reader

    def __init__(self, Box box not None):
        self.clock, self.box, self.fd = box.clock, box, box.next_fd
        box.next_fd += 1
        box.descriptors[self.fd] = self

    def close(self):
        self.box.descriptors.pop(self.fd, None)
        self.reader = None

    cdef int64_t ready_ns(self) except -1:
        """From when it can be read, as things stand."""
        return NEVER

    cdef inline wake(self):
        cdef int64_t ready_ns = NEVER if self.reader is None else self.ready_ns()
        if ready_ns != NEVER:
            self.set_by(max(ready_ns, self.clock.now_ns) + WAKE_NS)

    cdef run(self):
        if self.reader is not None and self.ready_ns() <= self.clock.now_ns:
            self.reader()
        self.wake()


@cython.final
cdef class Timer(Descriptor):
    cdef int64_t expires_ns

    def __cinit__(self):
        self.expires_ns = NEVER

    cdef int64_t ready_ns(self) except -1:
        return self.expires_ns


@cython.final
cdef class Tun(Descriptor):
    """With a `mac`, it is a packet socket on an interface that has that address."""

    cdef Lan lan
    cdef object packets
    cdef readonly uint64_t drops
    cdef bytes mac

    def __init__(self, Box box not None, Lan lan not None, bytes mac=None):
        Descriptor.__init__(self, box)
        self.lan, self.packets, self.mac = lan, deque(), mac

    cdef answer_arp(self, bytes request):
        """A host's MAC address is made from its IP address."""
        target = request[ARP_TARGET:]
        if request[ARP_OPERATION] == 1 and int.from_bytes(target) in self.lan.hosts:
            reply = request[:ARP_OPERATION] + b"\2" + HOST_MAC + target + target
            self.packets.append((reply + request[ARP_OPERATION + 1:ARP_TARGET - 6], 0))
            self.wake()

    cdef bytes framing(self, bytes packet):
        if packet[0] >> 4 != 4:
            return self.mac + packet[ARP_OPERATION + 1:ARP_OPERATION + 7] + b"\x08\x06"
        return self.mac + HOST_MAC + packet[IP_SOURCE:IP_DESTINATION] + b"\x08\x00"

    cpdef take(self, bytes packet):
        if len(self.packets) == TUN_PACKETS or self.reader is None:
            self.drops += 1
        else:
            self.packets.append((packet, joined_size))
            self.wake()

    cdef int64_t ready_ns(self) except -1:
        return 0 if len(self.packets) else NEVER


cdef uint16_t joined_size = 0  # of each segment, while a joined packet passes from TUN to TUN


@cython.final
cdef class Interface(Node):
    """`reaches` are by the address at the far end, or 0 for any. `host` takes what is not UDP."""

    cdef Box box
    cdef readonly uint32_t address, mtu
    cdef readonly bint is_cable
    cdef readonly dict reaches
    cdef public Node host

    def __init__(self, Box box not None, uint32_t address, uint32_t mtu, bint is_cable):
        self.clock, self.box, self.reaches = box.clock, box, {}
        self.address, self.mtu, self.is_cable = address, mtu, is_cable

    cpdef take(self, bytes packet):
        cdef const uint8_t* ip = start_of(packet)
        cdef Socket socket
        if ip[IP_PROTOCOL] == UDP:
            for socket in self.box.ports.get(load16(ip + DESTINATION_PORT), ()):
                if socket.interface is self or socket.interface is None:
                    return socket.arrive(packet, self)
        if self.host is not None and load32(ip + IP_DESTINATION) == self.address:
            self.host.take(packet)

    cdef inline Node reach_to(self, uint32_t address):
        return self.reaches.get(0) or self.reaches.get(address)


@cython.final
cdef class Socket(Descriptor):
    cdef Interface interface
    cdef uint16_t port
    cdef object datagrams
    cdef size_t queued_bytes
    cdef readonly uint64_t drops

    def __init__(self, Box box not None):
        Descriptor.__init__(self, box)
        self.datagrams = deque()

    def bind(self, Interface interface, uint16_t port):
        self.interface, self.port = interface, port or 32768 + self.fd % 28000
        self.box.ports.setdefault(self.port, []).insert(0, self)

    @staticmethod
    def successor(Box box not None, int fd):
        """Another that takes over the port of that one, and what waits there."""
        cdef Socket old = box.descriptors[fd], new = Socket(box)
        new.bind(old.interface, old.port)
        new.datagrams, old.datagrams = old.datagrams, new.datagrams
        new.queued_bytes, old.queued_bytes = old.queued_bytes, 0
        return new

    def close(self):
        Descriptor.close(self)
        if self in self.box.ports.get(self.port, ()):
            self.box.ports[self.port].remove(self)

    cdef inline arrive(self, bytes packet, Interface interface):
        if self.queued_bytes > SOCKET_BYTES:
            self.drops += 1
            return
        self.queued_bytes += len(packet) + BYTES_A_DATAGRAM
        self.datagrams.append((packet, interface, self.clock.now_ns))
        self.wake()

    cdef int64_t ready_ns(self) except -1:
        return 0 if len(self.datagrams) else NEVER
