# One cable to the next car: its socket, and whether the neighbour is still heard on it.
#
# A false alarm splits the train, so a cable is silent only when all of these hold:
#
# - Nothing at all has come from the neighbour for a while, and nothing waits in the socket.
# - We have asked for an answer many times. That takes as many turns of our own event loop, so time
#   in which we did not run is no evidence.
# - The silence is well over the recent lateness of this machine, and over any silence on this
#   cable that has lately ended by itself.

cdef extern from "<pthread.h>" nogil:
    """
    static pthread_rwlock_t cable_sockets = PTHREAD_RWLOCK_INITIALIZER;
    """
    ctypedef struct pthread_rwlock_t:
        pass

    pthread_rwlock_t cable_sockets  # no descriptor is closed while another thread sends on it
    int pthread_rwlock_rdlock(pthread_rwlock_t* lock)
    int pthread_rwlock_wrlock(pthread_rwlock_t* lock)
    int pthread_rwlock_unlock(pthread_rwlock_t* lock)

cdef enum:
    QUIET_NS = 70000000  # after which we start to ask
    ASKING_INTERVAL_NS = 10000000
    ASKS = 9
    NEAR_MISS_ASKS = 3
    MAX_SILENCE_NS = 1500000000
    PEAK_MEMORY_S = 20


# The longest of some delay, lately.
cdef struct Peak:
    int64_t length_ns, until_ns


cdef inline int64_t recent_peak(const Peak* peak, int64_t now_ns) noexcept nogil:
    return peak.length_ns if now_ns < peak.until_ns else 0


cdef inline void note_peak(Peak* peak, int64_t length_ns, int64_t now_ns) noexcept nogil:
    if length_ns >= recent_peak(peak, now_ns):
        peak[0] = Peak(length_ns, now_ns + PEAK_MEMORY_S * <int64_t>NS_PER_S)


@cython.final
cdef class CablePort(UdpPort):
    cdef int32_t side
    cdef Events events
    cdef readonly Notes news  # when `is_heard` or `hears_us` changes
    cdef Endpoint neighbour
    cdef bint has_neighbour
    cdef bint keeps_alive  # the neighbour sends and takes keepalives
    cdef readonly bint is_heard, hears_us
    cdef readonly int64_t heard_ns
    cdef readonly uint64_t silences
    cdef int64_t ask_ns
    cdef uint32_t asks
    cdef Peak near_miss
    cdef Gathering gathering[GATHERING_PACKETS]

    def __init__(self, Drops drops, Events events not None, int side):
        Port.__init__(self, drops)
        self.events, self.side, self.news = events, side, Notes()

    def use_socket(self, int fd):
        """Once this returns, the last one may be closed."""
        with nogil:
            pthread_rwlock_wrlock(&cable_sockets)
            self.fd = fd
            pthread_rwlock_unlock(&cable_sockets)

    cdef lead_to(self, neighbour, bint keeps_alive):
        if neighbour is not None:
            self.neighbour = to_endpoint(neighbour)
        self.has_neighbour = neighbour is not None
        self.keeps_alive = keeps_alive and self.has_neighbour
        if not self.keeps_alive:
            self.is_heard = self.hears_us = False

    cdef inline bint is_from_neighbour(self, const Received* received) noexcept nogil:
        return self.has_neighbour and same_address(
            &received.sender.address, &self.neighbour.address
        )

    cdef inline void send_own(self, const uint8_t* datagram, uint32_t length) noexcept nogil:
        if self.keeps_alive:
            self.transmit(&self.neighbour, datagram, length, 0, NETWORK_CONTROL)

    cdef void send_keepalive(self, uint8_t flags) noexcept nogil:
        """Any thread may call it."""
        cdef uint8_t datagram[KEEPALIVE_LENGTH]
        put8(put_car_prefix(datagram, CAR_KEEPALIVE), flags | (HEARS_YOU if self.is_heard else 0))
        self.send_own(datagram, KEEPALIVE_LENGTH)

    cdef inline void note_life(self, int64_t now_ns) noexcept nogil:
        if self.asks >= NEAR_MISS_ASKS and self.is_heard:
            note_peak(&self.near_miss, QUIET_NS + <int64_t>self.asks * ASKING_INTERVAL_NS, now_ns)
        self.heard_ns, self.ask_ns, self.asks = now_ns, now_ns + QUIET_NS, 0

    cdef inline void hear_keepalive(self, uint8_t flags) noexcept nogil:
        self.change(True, flags & HEARS_YOU != 0)
        if flags & WANTS_ANSWER:
            self.send_keepalive(0)

    cdef int64_t watch(self, int64_t lateness_ns, int64_t now_ns) noexcept nogil:
        """Ask, or give up. Returns when to be called again."""
        cdef int64_t patience_ns = max(2 * lateness_ns, 2 * recent_peak(&self.near_miss, now_ns))
        cdef uint8_t byte
        if not self.is_heard:
            return NEVER
        if now_ns < self.ask_ns:
            return self.ask_ns
        if self.asks >= ASKS and now_ns >= self.heard_ns + min(patience_ns, MAX_SILENCE_NS):
            if kernel.recv(self.fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) < 0:
                self.silences += 1
                self.change(False, False)
                return NEVER
        self.send_keepalive(WANTS_ANSWER)
        self.asks += 1
        self.ask_ns = now_ns + ASKING_INTERVAL_NS
        return self.ask_ns

    cdef inline void change(self, bint is_heard, bint hears_us) noexcept nogil:
        cdef uint8_t nothing = 0
        if is_heard != self.is_heard or hears_us != self.hears_us:
            self.is_heard, self.hears_us = is_heard, hears_us
            self.news.add(self.events, 0, &nothing, 0)


cdef inline bint is_link_local(const in6_addr* address) noexcept nogil:
    """No router forwards such a source, so it proves that the sender is on this very cable."""
    return load16(address.s6_addr) & 0xffc0 == 0xfe80
