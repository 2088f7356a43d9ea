# One RITP link under one pair of keys. docs/wire-formats.md gives the layout.
#
# A session numbers its own datagrams, apart from reception numbers, and every datagram echoes the
# highest number heard from the other end. Loss and liveness are judged from these alone, so a copy
# that turns out to be a duplicate has already been credited to its link.

cdef enum:
    LINK_VERSION = 1
    LINK_HEADER = 12

    LINK_HANDSHAKE = 1
    LINK_SEALED = 2

    # Kinds of text that the fast path deals with itself, besides PART and packets
    FEEDBACK = 13
    POLL = 14

    STALL_DATAGRAMS = 32
    STALL_NS = 200000000
    SESSION_SLOTS = 1 << 16  # a session number's low bits index the table of sessions
    MAX_COUNTER = 1 << 30  # Python renews the keys long before this

HANDSHAKE_PREFIX = bytes([LINK_VERSION, LINK_HANDSHAKE])

cdef uint8_t long_text[ECHO_LENGTH + MAX_CONTROL]  # where one is written before it is split


cdef struct Sealed:
    uint32_t session
    uint64_t counter
    Cursor text


cdef inline bint read_sealed(Cursor* datagram, Sealed* sealed) noexcept nogil:
    """What follows the version and the kind. The text has at least its echo and a kind."""
    sealed.session = read32(datagram)
    sealed.counter = read16(datagram)
    sealed.counter = sealed.counter << 32 | read32(datagram)
    if bytes_left(datagram) < TEXT_HEADER + TAG_LENGTH:
        return False
    sealed.text = read_part(datagram, bytes_left(datagram) - TAG_LENGTH)
    return True


cdef class MediumPort(UdpPort):
    """A medium's socket. On a listening router, many sessions share it."""

    cdef public TcpSockets tcp_sockets  # None, unless the medium has a TCP port

    cdef bint transmit(
        self, const Endpoint* to, const void* data, size_t length, uint16_t segment_size, int marks
    ) noexcept nogil:
        cdef PyObject* stream
        cdef bint is_own = not marks >> MARK_PRIORITY_SHIFT
        if self.tcp_sockets is not None:
            if length > 1 and (<const uint8_t*>data)[1] == LINK_HANDSHAKE:
                self.tcp_sockets.note_call(to)
            stream = self.tcp_sockets.find(to)
            if stream != NULL:
                return (<TcpSocket>stream).write(<uint8_t*>data, length, segment_size, is_own)
            if is_on_tcp(to):
                return fail_with(EPIPE)
        return UdpPort.transmit(self, to, data, length, segment_size, marks)


@cython.final
cdef class Session(Notifier):
    """`roams` makes it follow the peer to the address of its newest authentic datagram."""

    cdef readonly uint32_t number
    cdef uint32_t peer_number
    cdef MediumPort port
    cdef Link link
    cdef Endpoint peer
    cdef bint has_moved  # to another port, since the link last looked
    cdef bint roams
    cdef uint16_t marks  # for what is being written
    cdef Cipher sealer, opener
    cdef Window window
    cdef Reassembly reassembly
    cdef public bint peer_reassembles
    cdef public bint has_feedback  # both ends give it
    cdef Arrivals arrivals
    cdef bint has_gap  # since the last packet
    cdef int64_t echoed_ns
    # The kernel gives a run's datagrams IP identifications that the next run uses again. That is
    # harmless until a router on the way fragments them, so we then send long ones singly.
    cdef public bint path_fragments

    cdef readonly uint64_t sent  # our last counter
    cdef readonly uint64_t echoed  # the highest of ours that the peer has heard
    cdef readonly uint64_t received
    cdef readonly uint64_t fragmented  # of those received, on their way
    cdef readonly uint64_t packets_sent, packets_received
    cdef readonly uint64_t bytes_sent, bytes_received  # UDP payload, control included

    cdef public object on_control
    # Setting one of these asks for a single call: at the next packet, or the next lost datagram.
    cdef public object on_news
    cdef public bint watching_traffic, watching_gaps

    def __cinit__(
        self,
        *,
        uint32_t number,
        uint32_t peer_number,
        bytes send_secret,
        bytes receive_secret,
        MediumPort port not None,
        Link link not None,
        peer,
        bint roams,
    ):
        self.number, self.peer_number = number, peer_number
        self.sealer, self.opener = Cipher(send_secret, True), Cipher(receive_secret, False)
        self.port, self.link = port, link
        self.peer, self.roams = to_endpoint(peer), roams

    def __dealloc__(self):
        end_reassembly(&self.reassembly)

    @property
    def highest_received(self):
        return self.window.highest

    @property
    def peer_endpoint(self):
        return from_endpoint(&self.peer)

    def send_control(self, bytes message, bint whole=False):
        """Seal and send at once, in parts unless it is short or to go `whole`.

        The message's first byte is its kind.
        """
        cdef uint32_t length = ECHO_LENGTH + len(message)
        cdef uint8_t* text
        if not 0 < len(message) <= MAX_CONTROL or message[0] >= RITP_PACKET:
            raise ValueError("not a control message")
        text = self.begin(length, not whole, 0)
        if text == NULL:
            self.port.drops.note(KEY_EXHAUSTED)
            return
        memcpy(text + ECHO_LENGTH, <const char*>message, len(message))
        self.finish(text, length)
        self.port.flush()
        self.link.charge(length, monotonic_ns())

    cdef inline Drop hand_over(
        self, Events events, uint8_t* message, uint32_t length, int64_t stamp_ns
    ) noexcept nogil:
        """Give a control message to Python."""
        return events.add(self, &stamp_ns, sizeof(stamp_ns), message, length)

    cdef inline void note_traffic(self, Events events) noexcept nogil:
        if self.watching_traffic:
            self.tell_news(events)

    cdef void tell_news(self, Events events) noexcept nogil:
        if not events.add(self, long_text, 0, long_text, 0):
            self.watching_traffic = self.watching_gaps = False

    cdef tuple call_for(self, const void* detail, bytes data):
        if not data:
            return self.on_news, ()
        return self.on_control, (data, (<const int64_t*>detail)[0])

    cdef inline uint8_t* begin(self, uint32_t length, bint narrow, uint16_t marks) noexcept nogil:
        """Room for `length` bytes of text, to fill from its kind on; NULL if the key is used up."""
        if self.sent + MAX_PARTS > MAX_COUNTER:
            return NULL
        self.marks = marks
        if length > NARROW_TEXT and narrow and self.peer_reassembles:
            return long_text
        return self.begin_datagram(length)

    cdef inline void finish(self, uint8_t* text, uint32_t length) noexcept nogil:
        if text == long_text:
            self.send_in_parts(text + ECHO_LENGTH, length - ECHO_LENGTH)
        else:
            self.sealer.seal(text - LINK_HEADER, length)

    cdef void send_in_parts(self, const uint8_t* message, uint32_t length) noexcept nogil:
        cdef uint32_t index, size, count = (length + PART_BYTES - 1) // PART_BYTES
        cdef uint8_t* text
        cdef uint8_t* at
        for index in range(count):
            size = min(<uint32_t>PART_BYTES, length - index * PART_BYTES)
            text = self.begin_datagram(PART_HEADER + size)
            at = put8(text + ECHO_LENGTH, PART)
            at = put8(at, index)
            at = put8(at, count)
            put_bytes(at, message + index * PART_BYTES, size)
            self.sealer.seal(text - LINK_HEADER, PART_HEADER + size)

    cdef inline uint8_t* begin_datagram(self, uint32_t length) noexcept nogil:
        cdef uint32_t size = LINK_HEADER + length + TAG_LENGTH
        cdef uint8_t* at
        self.sent += 1
        self.bytes_sent += size
        if self.path_fragments and length > NARROW_TEXT:
            self.port.flush()
        at = self.port.reserve(&self.peer, size, self.marks)
        at = put8(at, LINK_VERSION)
        at = put8(at, LINK_SEALED)
        at = put32(at, self.peer_number)
        at = put16(at, <uint32_t>(self.sent >> 32))
        at = put32(at, <uint32_t>self.sent)
        put32(at, <uint32_t>self.window.highest)  # the text's echo
        return at

    cdef inline bint seems_stalled(self, int64_t now_ns) noexcept nogil:
        return self.sent > self.echoed + STALL_DATAGRAMS and now_ns > self.echoed_ns + STALL_NS

    cdef inline Drop open(
        self, Received* received, Sealed* sealed, Events events, int64_t now_ns
    ) noexcept nogil:
        """Open a datagram in place, and read its text's echo."""
        cdef uint64_t counter = sealed.counter, echo
        if not self.opener.open(received.data, sealed.text.length):
            return FORGED
        if counter > self.window.highest + 1:
            self.has_gap = True
            if self.watching_gaps:
                self.tell_news(events)
        if admit(&self.window, counter):
            return REPLAYED
        self.received += 1
        self.bytes_received += LINK_HEADER + sealed.text.length + TAG_LENGTH
        echo = read32(&sealed.text)
        if self.echoed < echo <= self.sent:
            self.echoed, self.echoed_ns = echo, now_ns
        if self.roams and counter == self.window.highest:
            self.has_moved |= self.peer.port != received.sender.port
            self.peer = received.sender
        if received.was_fragmented:
            self.fragmented += 1
            self.path_fragments = True  # the way back is most likely the same
        return PASS


@cython.final
cdef class Sessions:
    """The open sessions, by number."""

    cdef PyObject** slots
    cdef dict owned

    def __cinit__(self):
        self.slots = <PyObject**>allocate(SESSION_SLOTS, sizeof(PyObject*))
        self.owned = {}

    def __dealloc__(self):
        free(self.slots)

    def is_free(self, uint32_t number):
        return self.slots[number % SESSION_SLOTS] == NULL

    def add(self, Session session not None):
        if not self.is_free(session.number):
            raise ValueError("that session number is taken")
        self.owned[session.number] = session
        self.slots[session.number % SESSION_SLOTS] = <PyObject*>session

    def remove(self, Session session not None):
        del self.owned[session.number]
        self.slots[session.number % SESSION_SLOTS] = NULL

    cdef inline PyObject* find(self, uint32_t number) noexcept nogil:
        cdef PyObject* session = self.slots[number % SESSION_SLOTS]
        return session if session != NULL and (<Session>session).number == number else NULL
