# RITP from end to end: reception numbers, the choice of media, and dropping duplicates.
#
# Each class has reception numbers of its own. A bulk transfer therefore cannot push the slow copy
# of a control message out of the window.

cdef enum:
    # In the sealed text, after the session's own header
    RITP_AT_FLAGS = 5
    RITP_AT_CLASS = 6
    RITP_AT_HOPS = 7
    RITP_AT_ORIGIN = 8
    RITP_AT_DESTINATION = 12
    RITP_AT_NUMBER = 16
    RITP_HEADER = 24

    RITP_CHECKSUM_PENDING = 0x01
    RITP_HOPS = 16
    MAX_MEDIA = 8
    MAX_TUNNEL_MTU = 9000


@cython.final
cdef class Tunnel:
    """All the media between this router and one other."""

    cdef uint32_t own_id, peer_id
    cdef uint32_t mtu
    cdef uint32_t first, last  # the formation's block of general addresses
    cdef Mapping outward, inward  # None on the ground, which sees only general addresses
    cdef PyObject* chosen[POLICIES][MAX_MEDIA]
    cdef uint32_t chosen_count[POLICIES]
    cdef list owned
    cdef uint64_t numbers[MAX_CLASSES]
    cdef Window* windows[MAX_CLASSES]  # made when a class first arrives

    def __cinit__(self, uint32_t own_id):
        self.own_id = own_id
        self.mtu = MIN_MTU
        self.owned = [()] * POLICIES

    def __dealloc__(self):
        self.forget_numbers()

    def meet(self, uint32_t peer_id, uint32_t mtu, block, Mapping outward, Mapping inward):
        """Start afresh with a router that is new or has restarted."""
        if not MIN_MTU <= mtu <= MAX_TUNNEL_MTU or (outward is None) != (inward is None):
            raise ValueError("the MTU is out of range, or a mapping lacks its inverse")
        self.peer_id, self.mtu = peer_id, mtu
        self.first, self.last = block
        self.outward, self.inward = outward, inward
        self.forget_numbers()

    def choose(self, Policy policy, sessions):
        """Send the classes that have this policy on these sessions."""
        cdef Session session
        sessions = tuple(sessions)
        if len(sessions) > MAX_MEDIA or not 0 <= policy < POLICIES or None in sessions:
            raise ValueError("too many media, or no such policy")
        self.chosen_count[<int>policy] = 0
        self.owned[policy] = sessions
        for index, session in enumerate(sessions):
            self.chosen[<int>policy][index] = <PyObject*>session
        self.chosen_count[<int>policy] = len(sessions)

    cdef void forget_numbers(self) noexcept nogil:
        cdef int index
        for index in range(MAX_CLASSES):
            free(self.windows[index])
            self.windows[index] = NULL

    cdef inline bint in_block(self, uint32_t address) noexcept nogil:
        return self.first <= address <= self.last

    cdef Drop send(
        self, Packet* packet, uint8_t traffic_class, Policy policy, Events events, int64_t now_ns
    ) noexcept nogil:
        """Send a packet on, using it up. If an ICMP error is due, it is still untouched."""
        cdef PyObject* allowed[MAX_MEDIA]
        cdef PyObject* session
        cdef uint32_t count = 0, index
        cdef Pieces pieces
        cdef Packet piece
        if not self.chosen_count[<int>policy]:
            return NO_MEDIUM
        if too_big(packet, self.mtu):
            return TOO_BIG
        if self.outward is not None and not self.outward.covers(source_of(packet)):
            return OUT_OF_RANGE

        # Limits name a source as this router's LAN knows it, so they come before the rewrite.
        for index in range(self.chosen_count[<int>policy]):
            session = self.chosen[<int>policy][index]
            if (<Session>session).port.allows(source_of(packet), packet.length, now_ns):
                allowed[count] = session
                count += 1
            else:
                (<Session>session).port.drops.note(OVER_LIMIT)
        if self.outward is not None and rewrite(packet, self.outward):
            return OUT_OF_RANGE

        clamp_mss(packet, self.mtu)
        open_pieces(&pieces, packet, self.mtu)
        while count and next_piece(&pieces, &piece):
            self.numbers[traffic_class] += 1
            for index in range(count):
                self.send_copy(<Session>allowed[index], &piece, traffic_class)
                events.notice_traffic(<Session>allowed[index])
        return PASS

    cdef inline void send_copy(
        self, Session session, const Packet* packet, uint8_t traffic_class
    ) noexcept nogil:
        cdef uint8_t* text = session.begin(RITP_HEADER + packet.length)
        if text == NULL:
            session.port.drops.note(KEY_EXHAUSTED)
            return
        text[TEXT_AT_KIND] = TEXT_PACKET
        text[RITP_AT_FLAGS] = RITP_CHECKSUM_PENDING if packet.checksum_pending else 0
        text[RITP_AT_CLASS] = traffic_class
        text[RITP_AT_HOPS] = RITP_HOPS
        store32(text + RITP_AT_ORIGIN, self.own_id)
        store32(text + RITP_AT_DESTINATION, self.peer_id)
        store64(text + RITP_AT_NUMBER, self.numbers[traffic_class])
        memcpy(text + RITP_HEADER, packet.ip, packet.length)
        session.finish(text, RITP_HEADER + packet.length)
        session.packets_sent += 1

    cdef Drop receive(self, uint8_t* text, uint32_t length, Packet* packet) noexcept nogil:
        """Take the first copy of a packet out of an opened datagram, and check its addresses."""
        cdef Drop reason
        if length < RITP_HEADER or text[RITP_AT_CLASS] >= MAX_CLASSES:
            return MALFORMED
        if load32(text + RITP_AT_ORIGIN) != self.peer_id:
            return SPOOFED_SOURCE
        if load32(text + RITP_AT_DESTINATION) != self.own_id:
            return MISADDRESSED
        reason = self.keep_first(text[RITP_AT_CLASS], load64(text + RITP_AT_NUMBER))
        if not reason:
            reason = parse(
                packet,
                text + RITP_HEADER,
                length - RITP_HEADER,
                text[RITP_AT_FLAGS] & RITP_CHECKSUM_PENDING,
            )
        if reason:
            return reason

        if self.inward is None:
            return PASS if self.in_block(source_of(packet)) else SPOOFED_SOURCE
        if not self.in_block(destination_of(packet)):
            return MISADDRESSED
        return rewrite(packet, self.inward)

    cdef inline Drop keep_first(self, uint8_t traffic_class, uint64_t number) noexcept nogil:
        if self.windows[traffic_class] == NULL:
            self.windows[traffic_class] = <Window*>calloc(1, sizeof(Window))
            if self.windows[traffic_class] == NULL:
                return PORT_BUSY
        return admit(self.windows[traffic_class], number)


@cython.final
cdef class Routes:
    """Built from ((first, last), tunnel) pairs: which addresses lie behind which tunnel."""

    cdef Ranges table
    cdef PyObject** tunnels
    cdef list owned

    def __cinit__(self, list routes):
        self.table = narrowest([span for span, _ in routes])
        self.owned = [tunnel for _, tunnel in routes]
        self.tunnels = <PyObject**>allocate(len(routes), sizeof(PyObject*))
        for index, tunnel in enumerate(self.owned):
            if not isinstance(tunnel, Tunnel):
                raise TypeError("a route leads to a Tunnel")
            self.tunnels[index] = <PyObject*>tunnel

    def __dealloc__(self):
        free(self.tunnels)

    cdef inline PyObject* find(self, uint32_t address) noexcept nogil:
        cdef int32_t index = self.table.find(address)
        return NULL if index == NOWHERE else self.tunnels[index]
