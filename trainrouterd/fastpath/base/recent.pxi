# A set of 64-bit keys that forgets: a key pushes out the last one that had the same low bits.

cdef enum:
    RECENT_SLOTS = 1 << 14


@cython.final
cdef class Recent:
    """0 is never in it."""

    cdef uint64_t* keys

    def __cinit__(self):
        self.keys = <uint64_t*>allocate(RECENT_SLOTS, sizeof(uint64_t))

    def __dealloc__(self):
        free(self.keys)

    cdef inline void add(self, uint64_t key) noexcept nogil:
        self.keys[key % RECENT_SLOTS] = key

    cdef inline bint has(self, uint64_t key) noexcept nogil:
        return key and self.keys[key % RECENT_SLOTS] == key
