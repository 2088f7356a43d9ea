# Drops duplicates at the destination, for each origin and class.
#
# A reception number's top bits are an epoch, drawn at random when the origin starts. So a restart
# needs no message, however many relays lie between. The epoch before is remembered too, because
# its last copies may still be on a slow medium.
#
# We refuse a repeat of what was first sent before our knowledge begins: at our start, or at that of
# the radio car which we took over from.

cdef enum:
    EPOCH_SHIFT = 32
    ORIGIN_SET_BITS = 12
    ORIGIN_WAYS = 8
    STARTING_NS = 50000000  # far less than a start takes, and enough for the rounding of an age


cdef struct Origin:
    uint64_t key  # the origin and class; 0 while unused
    int64_t used_ns
    int64_t forgot_ns  # when it last lost an epoch
    Window* windows[2]  # the newest epoch first


@cython.final
cdef class Origins:
    cdef Origin* table
    cdef public int64_t known_since_ns
    cdef public bint withholding  # another radio car delivers, or has yet to say what it did

    def __cinit__(self):
        self.known_since_ns = monotonic_ns() - STARTING_NS
        self.table = <Origin*>allocate(ORIGIN_WAYS << ORIGIN_SET_BITS, sizeof(Origin))

    def __dealloc__(self):
        cdef int index
        for index in range(ORIGIN_WAYS << ORIGIN_SET_BITS if self.table != NULL else 0):
            forget(&self.table[index])
        free(self.table)

    def delivered(self):
        cdef Origin* origin
        cdef int index, age
        found = []
        for index in range(ORIGIN_WAYS << ORIGIN_SET_BITS):
            origin = &self.table[index]
            for age in range(2):
                if origin.windows[age] != NULL:
                    found.append((origin.used_ns, tables.Delivered(
                        origin.key >> 8,
                        origin.key & 0xff,
                        origin.windows[age].highest,
                        export_window(origin.windows[age]),
                    )))
        return found

    def add_delivered(self, uint32_t sender, uint8_t traffic_class, uint64_t highest, bytes seen):
        cdef Origin* origin = self.find(<uint64_t>sender << 8 | traffic_class)
        cdef Window* window = window_of(origin, highest, monotonic_ns())
        if window == NULL:
            raise MemoryError
        import_window(window, highest, seen)

    cdef Drop keep_first(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        cdef Origin* origin = self.find(<uint64_t>envelope.origin << 8 | stream_of(envelope))
        cdef int64_t known_since_ns = max(self.known_since_ns, origin.forgot_ns)
        cdef Window* window
        if self.withholding or envelope.first_sent_ns and envelope.first_sent_ns < known_since_ns:
            return BEFORE_START
        window = window_of(origin, envelope.number, now_ns)
        return QUEUE_FULL if window == NULL else admit(window, envelope.number)

    cdef inline Origin* find(self, uint64_t key) noexcept nogil:
        """A key's entry. A new key takes the place of the one in its set that is longest unused."""
        cdef uint64_t mixed = key * <uint64_t>0x9e3779b97f4a7c15ULL
        cdef Origin* ways = self.table + ORIGIN_WAYS * (mixed >> (64 - ORIGIN_SET_BITS))
        cdef Origin* oldest = ways
        cdef int way
        for way in range(ORIGIN_WAYS):
            if ways[way].key == key:
                return &ways[way]
            if ways[way].used_ns < oldest.used_ns:
                oldest = &ways[way]
        forget(oldest)
        oldest.key = key
        return oldest


cdef inline uint8_t stream_of(const Envelope* envelope) noexcept nogil:
    """Ordered packets are numbered apart from the others."""
    return envelope.stream | (CLASS_BONDED if envelope.is_ordered else 0)


cdef inline Window* window_of(Origin* origin, uint64_t number, int64_t now_ns) noexcept nogil:
    """That of the number's epoch, or NULL if there is no memory for a new one."""
    cdef Window* window
    cdef int age
    origin.used_ns = now_ns
    for age in range(2):
        window = origin.windows[age]
        if window != NULL and window.highest >> EPOCH_SHIFT == number >> EPOCH_SHIFT:
            return window
    window = <Window*>calloc(1, sizeof(Window))
    if window != NULL:
        if origin.windows[1] != NULL:
            free(origin.windows[1])
            origin.forgot_ns = now_ns
        origin.windows[1] = origin.windows[0]
        origin.windows[0] = window
        window.highest = number
    return window


cdef inline void forget(Origin* origin) noexcept nogil:
    if origin.windows[0] != NULL:
        free(origin.windows[0])
        free(origin.windows[1])
        memset(origin, 0, sizeof(Origin))
