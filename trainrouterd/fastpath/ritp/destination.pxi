# What has been sent to one destination: its reception numbers, and what awaits confirmation.

cdef enum:
    UNCONFIRMED_SLOTS = 1 << 14  # for each class; a packet is given up when its slot is needed


cdef struct ClassTally:
    uint64_t sent, copies, confirmed, resent, unconfirmed


@cython.final
cdef class Tallies:
    cdef ClassTally classes[MAX_CLASSES]

    cdef inline ClassTally* of(self, uint8_t traffic_class) noexcept nogil:
        return &self.classes[traffic_class % MAX_CLASSES]


@cython.final
cdef class Destination:
    """What a tunnel's lanes share.

    Each class has reception numbers of its own. A bulk transfer therefore cannot push the slow copy
    of a control message out of the destination's window.
    """

    cdef uint32_t id
    cdef bint heeds_silence
    cdef uint64_t numbers[MAX_CLASSES]
    cdef Tokens budgets[MAX_CLASSES]
    cdef Streams streams
    cdef Held** unconfirmed[MAX_CLASSES]  # by reception number; made when first needed

    def __cinit__(self, uint64_t first_number):
        cdef int index
        self.streams = Streams(first_number)
        for index in range(MAX_CLASSES):
            self.numbers[index] = first_number

    def __dealloc__(self):
        cdef int index, slot
        cdef Held** held
        for index in range(MAX_CLASSES):
            held = self.unconfirmed[index]
            for slot in range(UNCONFIRMED_SLOTS if held != NULL else 0):
                if held[slot] != NULL:
                    let_go(held[slot])
            free(held)

    cdef inline void number(self, Envelope* envelope, int64_t now_ns) noexcept nogil:
        cdef uint64_t* number = &self.numbers[envelope.traffic_class]
        if not envelope.traffic.is_message:
            envelope.destination = self.id
        if envelope.is_bonded and envelope.traffic.is_bulk:
            self.streams.number(envelope, now_ns)
        else:
            envelope.number = number[0] = as_number(number[0] + 1)

    cdef inline Held** slot(self, uint8_t traffic_class, uint64_t number) noexcept nogil:
        """Where an unconfirmed packet is kept, or NULL if the class has never had one."""
        cdef Held** slots = self.unconfirmed[traffic_class]
        return NULL if slots == NULL else &slots[number % UNCONFIRMED_SLOTS]

    cdef inline void note_sending(
        self, Envelope* envelope, int64_t came_ns, int64_t now_ns
    ) noexcept nogil:
        """Of a packet that wants confirmation. The resender may have sent it while it waited."""
        cdef Held** slot = self.slot(envelope.traffic_class, envelope.number)
        cdef Envelope* kept = NULL if slot == NULL or slot[0] == NULL else envelope_of(slot[0])
        if kept != NULL and kept.number == envelope.number:
            envelope.first_sent_ns, envelope.destination = kept.first_sent_ns, kept.destination
            mark_as_repeat(kept, now_ns)
        elif came_ns < now_ns:
            mark_as_repeat(envelope, came_ns)
