# A car's open channels, as lender and as borrower.

cdef enum:
    MAX_CHANNELS = 192


@cython.final
cdef class Lending:
    cdef Context pipeline
    cdef Inbox inbox
    cdef Framer framer
    cdef readonly Notes statuses, notes  # each after the address of the router that sent it
    cdef PyObject* channels[MAX_CHANNELS]
    cdef uint32_t count
    cdef list owned

    def __cinit__(self, Context pipeline not None, Inbox inbox not None, uint32_t own_router):
        self.pipeline, self.inbox = pipeline, inbox
        self.framer, self.owned = Framer(pipeline, own_router), []
        self.statuses, self.notes = Notes(), Notes()

    def add(self, Channel channel not None):
        if self.count == MAX_CHANNELS or channel.framer is not None:
            raise ValueError("there are too many channels, or that one is open")
        channel.framer, channel.ranking = self.framer, self.pipeline.ranking
        self.owned.append(channel)
        self.list_channels()

    def remove(self, Channel channel not None):
        self.owned.remove(channel)
        channel.framer = None
        self.list_channels()

    cdef list_channels(self):
        self.count = len(self.owned)
        for index, channel in enumerate(self.owned):
            self.channels[index] = <PyObject*>channel

    def send_status(self, uint32_t router, bytes status not None):
        self.send(router, LENT_STATUS, CONTROL_TOS >> 2, status)

    def send_note(self, uint32_t router, bytes note not None):
        self.send(router, LENT_NOTE, 0, note)

    cdef send(self, uint32_t router, uint8_t kind, uint8_t dscp, bytes data):
        cdef Frame frame
        if len(data) > MAX_DATAGRAM:
            raise ValueError("it is too long for a frame")
        memset(&frame, 0, sizeof(frame))
        frame.router, frame.kind, frame.dscp = router, kind, dscp
        frame.datagram.data, frame.datagram.length = <uint8_t*>data, len(data)
        self.framer.send(&frame, LENT_PRIORITY)
        self.pipeline.flush_cars()

    def poll(self, Loan loan not None):
        """Run one cycle for a loan's socket."""
        cdef Received received
        cdef uint32_t size
        cdef int index
        if loan.framer is None:
            raise ValueError("that loan is closed")
        with nogil:
            for index in range(self.inbox.fill(loan.fd)):
                self.inbox.take(index, &received)
                while received.length:
                    size = min(received.segment_size, received.length)
                    loan.drops.note(loan.hand_back(&received, size))
                    received.data += size
                    received.length -= size
            self.pipeline.flush_cars()

    def poll_tcp(self, Loan loan not None, TcpSocket stream not None):
        """Likewise for one of its TCP connections, which may outlast it by a moment."""
        cdef Received received
        cdef Cursor unread
        with nogil:
            unread = stream.read(self.inbox.buffers)
            while stream.take(&unread, &received, loan.drops):
                if loan.framer is not None:
                    loan.drops.note(loan.hand_back(&received, received.length))
            self.pipeline.flush_cars()

    cdef Drop receive(self, const Packet* packet, Frame* frame, PyObject** port) noexcept nogil:
        """If a datagram has come in by a medium that we borrow, set `port`."""
        cdef Drop reason = self.framer.read(packet, frame)
        cdef PyObject* channel
        cdef uint32_t index
        port[0] = NULL
        if reason or frame.datagram.data == NULL:
            return reason
        if frame.kind == LENT_STATUS:
            return self.hand_over(self.statuses, frame)
        if frame.kind == LENT_NOTE:
            return self.hand_over(self.notes, frame)
        for index in range(self.count):
            channel = self.channels[index]
            if (<Channel>channel).router == frame.router and (<Channel>channel).takes(frame):
                if frame.kind == LENT_OUTWARD:
                    return (<Loan>channel).send_out(frame)
                if frame.datagram.was_fragmented:
                    (<BorrowedPort>channel).path_fragments = True
                port[0] = channel
                return PASS
        return NOT_LENT

    cdef inline Drop hand_over(self, Notes to, const Frame* frame) noexcept nogil:
        cdef const Received* datagram = &frame.datagram
        return to.add(self.pipeline.events, frame.router, datagram.data, datagram.length)

    cdef inline void flush(self) noexcept nogil:
        cdef uint32_t index
        for index in range(self.count):
            if (<Channel>self.channels[index]).unflushed:
                (<Channel>self.channels[index]).flush()


cdef inline bint is_lending(const Packet* packet, Directory directory) noexcept nogil:
    """Whether it is a frame for us, from a car's router. Terminals have other host numbers."""
    return (
        protocol_of(packet) == LENDING
        and destination_of(packet) == directory.router
        and <uint8_t>source_of(packet) == <uint8_t>directory.router
        and directory.on_board(source_of(packet))
        and not is_fragment(packet)
    )
