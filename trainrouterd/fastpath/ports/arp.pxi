# The hosts on a LAN: their Ethernet addresses, and packets that wait for one.
#
# A host's place in the network is its place in the table. An old address stays in use while it is
# asked for again. Each host has a share of the waiting room, so that a dead host cannot crowd out a
# live one. That holds all the fragments of the largest datagram, but a guest's is small.

cdef enum:
    ASK_INTERVAL_NS = 240000000  # just under the period of `Pipeline.tick`
    MAX_ASKS = 8
    FRESH_S = 30
    WAITING_ROOM = 512
    WAITING_PER_HOST = 128
    WAITING_PER_GUEST = 4
    TAKEN_S = 5  # for so long after a guest has spoken, no other may use its address


cdef struct Waiting:
    Packet packet
    Waiting* next


cdef struct Host:
    uint8_t mac[MAC_LENGTH]
    bint known
    int64_t heard_ns, asked_ns
    uint32_t asks  # since it was last heard
    Waiting* first
    Waiting* last
    uint32_t waiting


@cython.final
cdef class Hosts:
    cdef Host* table
    cdef uint32_t size, share, waiting
    cdef Waiting seats[WAITING_ROOM]
    cdef Waiting* vacant
    cdef uint8_t* buffers

    def __cinit__(self, uint32_t size, uint32_t share, uint32_t mtu):
        cdef int index
        self.table, self.size, self.share = <Host*>allocate(size, sizeof(Host)), size, share
        self.buffers = <uint8_t*>allocate(WAITING_ROOM, mtu)
        for index in range(WAITING_ROOM):
            self.seats[index].packet.ip = self.buffers + index * mtu
            self.seats[index].next = self.vacant
            self.vacant = &self.seats[index]

    def __dealloc__(self):
        free(self.table)
        free(self.buffers)

    cdef inline Host* at(self, uint32_t address) noexcept nogil:
        return &self.table[address & (self.size - 1)]

    cdef bint hold(self, Host* host, const Packet* packet) noexcept nogil:
        """Keep a copy of a packet that fits the MTU, if there is room."""
        cdef Waiting* seat = self.vacant
        if seat == NULL or host.waiting == self.share:
            return False
        self.vacant, seat.next = seat.next, NULL
        copy_packet(&seat.packet, seat.packet.ip, packet)
        if host.waiting:
            host.last.next = seat
        else:
            host.first = seat
        host.last = seat
        host.waiting += 1
        self.waiting += 1
        return True

    cdef bint release(self, Host* host, Packet* packet) noexcept nogil:
        """Hand out the host's oldest waiting packet. It is valid until the next `hold`."""
        cdef Waiting* seat = host.first
        if not host.waiting:
            return False
        packet[0] = seat.packet
        host.first, seat.next = seat.next, self.vacant
        self.vacant = seat
        host.waiting -= 1
        self.waiting -= 1
        return True


cdef inline void learn(Host* host, const uint8_t* mac, int64_t now_ns) noexcept nogil:
    memcpy(host.mac, mac, MAC_LENGTH)
    host.known = True
    host.heard_ns = now_ns
    host.asks = 0


cdef inline bint may_ask(const Host* host, int64_t now_ns) noexcept nogil:
    return not host.asks or now_ns - host.asked_ns >= ASK_INTERVAL_NS


cdef inline bint is_fresh(const Host* host, int64_t now_ns) noexcept nogil:
    return host.known and now_ns - host.heard_ns < <int64_t>FRESH_S * NS_PER_S
