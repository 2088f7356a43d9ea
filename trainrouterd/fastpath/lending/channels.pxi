# The two ends of a channel: a socket in the lender's car, and a port in the borrower's.
#
# A loan passes sealed datagrams as they are, and only to and from its medium's own routers. It has
# no key, so it can neither read nor forge them.


cdef class Channel(MediumPort):
    """`router` is the address of the other car's. The borrower picks `number`."""

    cdef Framer framer
    cdef readonly uint32_t router
    cdef public uint32_t number

    def __init__(self, Context pipeline not None, uint32_t router, uint32_t number):
        Port.__init__(self, pipeline.drops)
        self.router, self.number = router, number

    cdef bint takes(self, const Frame* frame) noexcept nogil:
        return False


@cython.final
cdef class Loan(Channel):
    cdef Endpoint* allowed
    cdef uint32_t allowed_count, last_allowed
    cdef public bint copies_dscp
    cdef readonly uint64_t bytes_sent, bytes_received  # with IP's and UDP's headers

    def __dealloc__(self):
        free(self.allowed)

    def allow(self, endpoints):
        """Pass datagrams to and from these alone."""
        cdef list listed = list(endpoints)
        self.allowed_count = self.last_allowed = 0
        free(self.allowed)
        self.allowed = NULL
        self.allowed = <Endpoint*>allocate(len(listed), sizeof(Endpoint))
        for endpoint in listed:
            self.allowed[self.allowed_count] = to_endpoint(endpoint)
            self.allowed_count += 1

    cdef bint takes(self, const Frame* frame) noexcept nogil:
        return frame.kind == LENT_OUTWARD and frame.channel == self.number

    cdef inline bint allows(self, const Endpoint* remote) noexcept nogil:
        cdef uint32_t _turn
        for _turn in range(self.allowed_count):
            if same_endpoint(&self.allowed[self.last_allowed], remote):
                return True
            self.last_allowed = (self.last_allowed + 1) % self.allowed_count
        return False

    cdef inline Drop send_out(self, const Frame* frame) noexcept nogil:
        cdef const Received* datagram = &frame.datagram
        cdef uint8_t dscp = frame.dscp if self.copies_dscp else 0
        cdef uint8_t* room
        if not self.allows(&datagram.sender):
            return NOT_LENT
        if datagram.was_fragmented:  # see `Session.path_fragments`
            self.flush()
        room = self.reserve(&datagram.sender, datagram.length, dscp)
        memcpy(room, datagram.data, datagram.length)
        self.bytes_sent += size_on_air(datagram)
        return PASS

    cdef inline Drop hand_back(self, const Received* received, uint32_t size) noexcept nogil:
        cdef Frame frame = Frame(self.router, LENT_INWARD, 0, self.number, received[0])
        frame.datagram.length = size
        if not self.allows(&received.sender):
            return NOT_LENT
        if not 0 < size <= MAX_DATAGRAM:
            return MALFORMED
        self.bytes_received += size_on_air(&frame.datagram)
        self.framer.send(&frame, LENT_PRIORITY)
        return PASS


cdef inline uint32_t size_on_air(const Received* datagram) noexcept nogil:
    cdef uint32_t ip_header = IP_HEADER if IN6_IS_ADDR_V4MAPPED(&datagram.sender.address) else 40
    return ip_header + UDP_HEADER + datagram.length


@cython.final
cdef class BorrowedPort(Channel):
    """Sessions use it as they would a socket. After a change of number, it still hears the old."""

    cdef public uint32_t earlier_number
    cdef bint path_fragments

    def send_datagram(self, bytes data, endpoint):
        UdpPort.send_datagram(self, data, endpoint)
        self.flush()

    cdef bint takes(self, const Frame* frame) noexcept nogil:
        return frame.kind == LENT_INWARD and frame.channel in (self.number, self.earlier_number)

    cdef bint transmit(
        self, const Endpoint* to, const void* data, size_t length, uint16_t segment_size, int marks
    ) noexcept nogil:
        cdef Received datagram = Received(<uint8_t*>data, length, 0, to[0], 0, self.path_fragments)
        cdef Frame frame = Frame(
            self.router, LENT_OUTWARD, marks & MARK_DSCP, self.number, datagram
        )
        cdef int priority = (marks >> MARK_PRIORITY_SHIFT) - 1
        if self.framer is None:
            self.drops.note(NO_MEDIUM)
        else:
            self.framer.send(&frame, LENT_PRIORITY if priority < 0 else priority)
        return True

    cdef void flush(self) noexcept nogil:
        UdpPort.flush(self)
        if self.framer is not None:
            self.framer.pipeline.flush_cars()
