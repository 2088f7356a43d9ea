# One RITP link under one pair of keys. docs/wire-formats.md gives the layout.
#
# A session numbers its own datagrams, apart from reception numbers, and every datagram echoes the
# highest number heard from the other end. Loss and liveness are judged from these alone, so a copy
# that turns out to be a duplicate has already been credited to its link.

cdef enum:
    LINK_VERSION = 1

    LINK_AT_VERSION = 0
    LINK_AT_KIND = 1
    LINK_AT_SESSION = 2
    LINK_AT_COUNTER = 6
    LINK_HEADER = 12

    LINK_HANDSHAKE = 1
    LINK_SEALED = 2

    # In the sealed text
    TEXT_AT_ECHO = 0
    TEXT_AT_KIND = 4
    TEXT_HEADER = 5

    SESSION_SLOTS = 1 << 16  # a session number's low bits index the table of sessions
    MAX_COUNTER = 1 << 30  # Python renews the keys long before this
    MAX_CONTROL = 60000

HANDSHAKE_PREFIX = bytes([LINK_VERSION, LINK_HANDSHAKE])


@cython.final
cdef class MediumPort(UdpPort):
    """A medium's socket. On a listening router, many sessions share it."""


@cython.final
cdef class Session:
    """`roams` makes it follow the peer to the address of its newest authentic datagram."""

    cdef readonly uint32_t number
    cdef uint32_t peer_number
    cdef MediumPort port
    cdef Link link
    cdef Endpoint peer
    cdef bint roams
    cdef Cipher sealer, opener
    cdef Window window

    cdef readonly uint64_t sent  # our last counter
    cdef readonly uint64_t echoed  # the highest of ours that the peer has heard
    cdef readonly uint64_t received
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

    @property
    def highest_received(self):
        return self.window.highest

    @property
    def peer_endpoint(self):
        return from_endpoint(&self.peer)

    def send_control(self, bytes message):
        """Seal and send at once. The message's first byte is its kind."""
        cdef uint32_t length = TEXT_AT_KIND + len(message)
        cdef uint8_t* text
        if not 0 < len(message) <= MAX_CONTROL or message[0] >= RITP_PACKET:
            raise ValueError("not a control message")
        text = self.begin(length)
        if text == NULL:
            self.port.drops.note(KEY_EXHAUSTED)
            return
        memcpy(text + TEXT_AT_KIND, <const char*>message, len(message))
        self.finish(text, length)
        self.port.flush()
        self.link.charge(length, monotonic_ns())

    cdef inline uint8_t* begin(self, uint32_t length) noexcept nogil:
        """Room for `length` bytes of text, with the echo filled in; NULL if the key is used up."""
        cdef uint32_t size = LINK_HEADER + length + TAG_LENGTH
        cdef uint8_t* datagram
        if self.sent == MAX_COUNTER:
            return NULL
        self.sent += 1
        self.bytes_sent += size
        datagram = self.port.reserve(&self.peer, size)
        datagram[LINK_AT_VERSION] = LINK_VERSION
        datagram[LINK_AT_KIND] = LINK_SEALED
        store32(datagram + LINK_AT_SESSION, self.peer_number)
        store16(datagram + LINK_AT_COUNTER, <uint32_t>(self.sent >> 32))
        store32(datagram + LINK_AT_COUNTER + 2, <uint32_t>self.sent)
        store32(datagram + LINK_HEADER + TEXT_AT_ECHO, <uint32_t>self.window.highest)
        return datagram + LINK_HEADER

    cdef inline void finish(self, uint8_t* text, uint32_t length) noexcept nogil:
        self.sealer.seal(text - LINK_HEADER, length)

    cdef inline Drop open(
        self, uint8_t* datagram, uint32_t size, Endpoint* sender, Events events
    ) noexcept nogil:
        """Open a datagram that is long enough for a header, the shortest text and a tag."""
        cdef uint64_t counter = <uint64_t>load16(datagram + LINK_AT_COUNTER) << 32
        cdef uint64_t echo
        counter |= load32(datagram + LINK_AT_COUNTER + 2)
        if not self.opener.open(datagram, size - LINK_HEADER - TAG_LENGTH):
            return FORGED
        if self.watching_gaps and counter > self.window.highest + 1:
            events.notice(self)
        if admit(&self.window, counter):
            return REPLAYED
        self.received += 1
        self.bytes_received += size
        echo = load32(datagram + LINK_HEADER + TEXT_AT_ECHO)
        if self.echoed < echo <= self.sent:
            self.echoed = echo
        if self.roams and counter == self.window.highest:
            self.peer = sender[0]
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
