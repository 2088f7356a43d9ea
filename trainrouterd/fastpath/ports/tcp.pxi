# A medium's datagrams over TCP, where UDP does not pass. Each is one TLS record.
#
# A socket stands for one endpoint of its port, so sessions and loans need not know of it. A
# caller's stands for the router's UDP address. A listener's has an endpoint of its own, whose
# `local` is `tables.TCP_MARK` and the stream's slot.
#
# We keep no queue. A packet that the socket cannot send soon is dropped, as a full link would drop
# it. The link's own messages are few, and are let in on top, so a burst of probes displaces none.

cdef enum:
    RECORD_HEADER = 5
    APPLICATION_DATA = 0x170303  # a record's type, and the version that TLS 1.3 shows
    MAX_RECORD = (1 << 14) + 256
    TCP_READ = 1 << 18
    MAX_TCP_SOCKETS = 8192
    MAX_CALLED = 16
    SMALL_DATAGRAM = 700  # such may fill the socket twice as far
    MAX_OWN_BYTES = 1 << 17  # two long bursts. On a loan, every datagram counts as one of these.
    TCP_MARK = 0x0100


@cython.final
cdef class TcpSocket:
    cdef public int fd  # Python owns the descriptor
    cdef public uint32_t most_unsent
    cdef public uint32_t own_bytes  # of those messages, that may be unsent. Python lets it fade.
    cdef Endpoint remote
    cdef uint8_t* carried  # the start of a record whose end has not come
    cdef uint32_t carried_length
    cdef readonly bint is_broken
    cdef readonly bint is_authentic  # a session has taken a datagram from it
    cdef readonly uint64_t sent, received, payload_bytes

    def __cinit__(self, int fd, remote):
        self.fd, self.remote, self.most_unsent = fd, to_endpoint(remote), MAX_DATAGRAM
        self.carried = <uint8_t*>allocate(RECORD_HEADER + MAX_RECORD, 1)

    def __dealloc__(self):
        free(self.carried)

    cdef bint write(
        self, const uint8_t* data, size_t length, size_t segment_size, bint is_own
    ) noexcept nogil:
        """A run of datagrams, whole or not at all."""
        cdef uint8_t headers[MAX_SEGMENTS][RECORD_HEADER]
        cdef iovec parts[2 * MAX_SEGMENTS]
        cdef size_t at = 0, count = 0, size
        cdef msghdr message
        cdef int unsent = 0
        segment_size = segment_size or length
        if self.is_broken or segment_size > MAX_RECORD or length > MAX_SEGMENTS * segment_size:
            return fail_with(EPIPE)
        ioctl(self.fd, SIOCOUTQNSD, &unsent)
        self.own_bytes = min(self.own_bytes, <uint32_t>unsent)
        if is_own and self.own_bytes < MAX_OWN_BYTES:
            self.own_bytes += length
        elif unsent - self.own_bytes > self.most_unsent << (segment_size <= SMALL_DATAGRAM):
            return fail_with(EAGAIN)
        while at < length:
            size = min(segment_size, length - at)
            put8(put32(headers[count], APPLICATION_DATA << 8 | size >> 8), size)
            parts[2 * count] = iovec(&headers[count][0], RECORD_HEADER)
            parts[2 * count + 1] = iovec(<void*>(data + at), size)
            at += size
            count += 1
        memset(&message, 0, sizeof(message))
        message.msg_iov, message.msg_iovlen = parts, 2 * count
        cdef ssize_t written = kernel.sendmsg(self.fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL)
        if written != <ssize_t>(length + count * RECORD_HEADER):
            self.is_broken = written > 0 or errno != EAGAIN  # half a record spoils all that follows
            return False
        self.sent += count
        self.payload_bytes += length
        return True

    cdef Cursor read(self, uint8_t* room) noexcept nogil:
        """`room` takes TCP_READ bytes. Call `take` until it finds no more."""
        cdef uint32_t held = self.carried_length
        cdef ssize_t size = kernel.recv(self.fd, room + held, TCP_READ - held, MSG_DONTWAIT)
        if size == 0 or (size < 0 and errno != EAGAIN):
            self.is_broken = True
        memcpy(room, self.carried, held)
        return cursor_over(room, held + max(size, 0))

    cdef bint take(self, Cursor* unread, Received* received, Drops drops) noexcept nogil:
        cdef Cursor record = rest_of(unread)
        cdef uint32_t kind = read8(&record), length
        kind = kind << 16 | read16(&record)
        length = read16(&record)
        if is_valid(&record) and (kind != APPLICATION_DATA or not 0 < length <= MAX_RECORD):
            self.is_broken, self.carried_length = True, 0
            drops.note(MALFORMED)
            return False
        memset(received, 0, sizeof(Received))
        received.data = read_bytes(&record, length)
        if not is_valid(&record):
            self.carried_length = record.length
            memcpy(self.carried, record.data, record.length)
            return False
        skip(unread, record.offset)
        received.length = received.segment_size = length
        received.sender, received.stamp_ns = self.remote, wall_clock_ns()
        self.received += 1
        self.payload_bytes += length
        return True


cdef inline bint fail_with(int code) noexcept nogil:
    (&errno)[0] = code
    return False


@cython.final
cdef class TcpSockets:
    """Those that a port sends by."""

    cdef bint is_listening
    cdef PyObject** slots
    cdef list owned  # by slot, with None in a free one
    cdef uint32_t count
    cdef Endpoint called[MAX_CALLED]
    cdef uint32_t called_count

    def __cinit__(self, bint is_listening):
        self.is_listening, self.owned = is_listening, []
        self.slots = <PyObject**>allocate(MAX_TCP_SOCKETS, sizeof(PyObject*))

    def __dealloc__(self):
        free(self.slots)

    def add(self, TcpSocket stream not None):
        if None not in self.owned:
            if self.count == MAX_TCP_SOCKETS:
                raise ValueError("there are too many sockets")
            self.owned.append(None)
            self.count += 1
        cdef uint32_t slot = self.owned.index(None)
        self.owned[slot], self.slots[slot] = stream, <PyObject*>stream
        if self.is_listening:
            put16(put16(stream.remote.local.s6_addr, TCP_MARK), slot)

    def remove(self, TcpSocket stream not None):
        """It can still be read."""
        if stream in self.owned:
            slot = self.owned.index(stream)
            self.owned[slot], self.slots[slot] = None, NULL

    def take_called(self):
        """Where handshakes have gone since the last call. A link that is down sends them."""
        count, self.called_count = self.called_count, 0
        return [from_endpoint(&self.called[index]) for index in range(count)]

    cdef void note_call(self, const Endpoint* to) noexcept nogil:
        cdef uint32_t index
        for index in range(self.called_count):
            if same_endpoint(&self.called[index], to):
                return
        if self.called_count < MAX_CALLED:
            self.called[self.called_count] = to[0]
            self.called_count += 1

    cdef PyObject* find(self, const Endpoint* to) noexcept nogil:
        cdef PyObject* found
        cdef uint32_t slot, first = 0, end = self.count
        if self.is_listening:
            first = load16(to.local.s6_addr + 2)
            end = min(first + 1, end)
        for slot in range(first, end):
            found = self.slots[slot]
            if found != NULL and same_endpoint(&(<TcpSocket>found).remote, to):
                return found
        return NULL


cdef inline bint is_on_tcp(const Endpoint* endpoint) noexcept nogil:
    return load16(endpoint.local.s6_addr) == TCP_MARK
