# Drops duplicates at the destination, for each origin and class.
#
# A reception number's top bits are an epoch, drawn at random when the origin starts. So a restart
# needs no message, however many relays lie between. The epoch before is remembered too, because
# its last copies may still be on a slow medium.
#
# Our own restart forgets what was delivered, so we refuse a repeat of what was sent before it.

cdef enum:
    EPOCH_SHIFT = 32
    ORIGIN_SET_BITS = 12
    ORIGIN_WAYS = 8
    STARTING_NS = 50000000  # far less than a start takes, and enough for the rounding of an age


cdef struct Origin:
    uint64_t key  # the origin and class; 0 while unused
    int64_t used_ns
    Window* windows[2]  # the newest epoch first


@cython.final
cdef class Origins:
    cdef Origin* table
    cdef int64_t started_ns

    def __cinit__(self):
        self.started_ns = monotonic_ns() - STARTING_NS
        self.table = <Origin*>allocate(ORIGIN_WAYS << ORIGIN_SET_BITS, sizeof(Origin))

    def __dealloc__(self):
        cdef int index
        for index in range(ORIGIN_WAYS << ORIGIN_SET_BITS if self.table != NULL else 0):
            forget(&self.table[index])
        free(self.table)

    cdef Drop keep_first(self, const Envelope* envelope, int64_t now_ns) noexcept nogil:
        cdef Origin* origin = self.find(<uint64_t>envelope.origin << 8 | envelope.traffic_class)
        cdef uint64_t epoch = envelope.number >> EPOCH_SHIFT
        cdef Window* window
        cdef int age
        if envelope.first_sent_ns and envelope.first_sent_ns < self.started_ns:
            return BEFORE_START
        origin.used_ns = now_ns
        for age in range(2):
            window = origin.windows[age]
            if window != NULL and window.highest >> EPOCH_SHIFT == epoch:
                return admit(window, envelope.number)
        window = <Window*>calloc(1, sizeof(Window))
        if window == NULL:
            return QUEUE_FULL
        free(origin.windows[1])
        origin.windows[1] = origin.windows[0]
        origin.windows[0] = window
        return admit(window, envelope.number)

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


cdef inline void forget(Origin* origin) noexcept nogil:
    if origin.windows[0] != NULL:
        free(origin.windows[0])
        free(origin.windows[1])
        memset(origin, 0, sizeof(Origin))
