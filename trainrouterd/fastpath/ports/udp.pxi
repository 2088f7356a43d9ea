# UDP in batches. Every socket is AF_INET6; an IPv4 address appears in its mapped form.
#
# Datagrams of one size to one place collect in a run, which leaves in one UDP_SEGMENT send.
# UDP_GRO hands such a run over in one piece at the other end.

cdef enum:
    MAX_DATAGRAM = 65000  # also the most in a run
    RECEIVE_BATCH = 32
    RECEIVE_ROOM = 65536
    CONTROL_WORDS = 20  # room for all that `Inbox.take` reads

    # A run's marks: its DSCP and, for the ports that care, what it holds
    MARK_DSCP = 0x3f
    MARK_BULK = 0x40
    MARK_PRIORITY_SHIFT = 8


cdef struct Endpoint:
    in6_addr address
    in6_addr local  # ours, to answer from; all zeros lets the kernel choose
    uint16_t port


cdef struct Received:
    uint8_t* data
    uint32_t length
    uint32_t segment_size
    Endpoint sender
    int64_t stamp_ns  # the kernel's wall clock at arrival, good only for short intervals
    bint was_fragmented


cdef in6_addr ANY_ADDRESS


cdef inline bint same_address(const in6_addr* one, const in6_addr* other) noexcept nogil:
    return memcmp(one, other, sizeof(in6_addr)) == 0


cdef inline bint same_endpoint(const Endpoint* one, const Endpoint* other) noexcept nogil:
    return (
        one.port == other.port
        and same_address(&one.address, &other.address)
        and same_address(&one.local, &other.local)
    )


cdef Endpoint to_endpoint(endpoint) except *:
    cdef Endpoint result
    cdef bytes address = endpoint.address, local = endpoint.local
    if len(address) != sizeof(in6_addr) or len(local) != sizeof(in6_addr):
        raise ValueError("an address has 16 bytes")
    memcpy(&result.address, <const char*>address, sizeof(in6_addr))
    memcpy(&result.local, <const char*>local, sizeof(in6_addr))
    result.port = endpoint.port
    return result


cdef object from_endpoint(const Endpoint* endpoint):
    return tables.Endpoint(
        endpoint.address.s6_addr[:sizeof(in6_addr)],
        endpoint.port,
        endpoint.local.s6_addr[:sizeof(in6_addr)],
    )


@cython.final
cdef class Inbox:
    """Buffers for one batch of reads, shared by all sockets."""

    cdef uint8_t* buffers
    cdef mmsghdr messages[RECEIVE_BATCH]
    cdef iovec parts[RECEIVE_BATCH]
    cdef sockaddr_in6 senders[RECEIVE_BATCH]
    cdef uint64_t controls[RECEIVE_BATCH][CONTROL_WORDS]

    def __cinit__(self):
        cdef int index
        self.buffers = <uint8_t*>allocate(RECEIVE_BATCH, RECEIVE_ROOM)
        for index in range(RECEIVE_BATCH):
            self.parts[index] = iovec(self.buffers + index * RECEIVE_ROOM, RECEIVE_ROOM)
            self.reset(index)

    def __dealloc__(self):
        free(self.buffers)

    cdef inline void reset(self, int index) noexcept nogil:
        cdef msghdr* message = &self.messages[index].msg_hdr
        message.msg_name = &self.senders[index]
        message.msg_namelen = sizeof(sockaddr_in6)
        message.msg_iov = &self.parts[index]
        message.msg_iovlen = 1
        message.msg_control = self.controls[index]
        message.msg_controllen = sizeof(self.controls[index])

    cdef inline int fill(self, int fd) noexcept nogil:
        """Read a batch and return its size. Each message in it must then be taken."""
        return max(0, kernel.recvmmsg(fd, self.messages, RECEIVE_BATCH, MSG_DONTWAIT, NULL))

    cdef void take(self, int index, Received* received) noexcept nogil:
        cdef msghdr* message = &self.messages[index].msg_hdr
        cdef cmsghdr* control = CMSG_FIRSTHDR(message)
        memset(received, 0, sizeof(Received))
        received.data = <uint8_t*>self.parts[index].iov_base
        received.length = received.segment_size = self.messages[index].msg_len
        received.sender.address = self.senders[index].sin6_addr
        received.sender.port = ntohs(self.senders[index].sin6_port)
        while control != NULL:
            if control.cmsg_level == SOL_UDP and control.cmsg_type == UDP_GRO:
                received.segment_size = max(1, (<int*>CMSG_DATA(control))[0])
            elif control.cmsg_level == SOL_SOCKET and control.cmsg_type == SCM_TIMESTAMPNS:
                received.stamp_ns = to_ns(<timespec*>CMSG_DATA(control))
            elif control.cmsg_level == IPPROTO_IPV6 and control.cmsg_type == IPV6_PKTINFO:
                received.sender.local = (<in6_pktinfo*>CMSG_DATA(control)).ipi6_addr
            elif control.cmsg_level == IPPROTO_IP and control.cmsg_type == IP_RECVFRAGSIZE:
                received.was_fragmented = True
            control = CMSG_NXTHDR(message, control)
        self.reset(index)


cdef class UdpPort(Port):
    cdef public bint segmenting
    cdef uint8_t* run
    cdef Endpoint run_to
    cdef uint32_t run_length, run_count
    cdef uint32_t run_size  # of each datagram; only the last may be shorter
    cdef uint16_t run_marks

    def __cinit__(self):
        self.run = <uint8_t*>allocate(MAX_DATAGRAM, 1)

    def __dealloc__(self):
        free(self.run)

    def send_datagram(self, bytes data, endpoint, uint8_t dscp=0):
        """Send a control datagram at once."""
        cdef Endpoint to = to_endpoint(endpoint)
        if not self.transmit(&to, <const char*>data, len(data), 0, dscp):
            self.count_failure(1)

    cdef inline Drop hand_over(
        self, Events events, Received* received, uint32_t size
    ) noexcept nogil:
        """Give a control datagram to Python."""
        return events.add(self, &received.sender, sizeof(Endpoint), received.data, size)

    cdef tuple call_for(self, const void* detail, bytes data):
        return self.on_control, (data, from_endpoint(<const Endpoint*>detail))

    cdef inline uint8_t* reserve(
        self, const Endpoint* to, uint32_t size, uint16_t marks
    ) noexcept nogil:
        """Room for a datagram of at most MAX_DATAGRAM bytes, to be filled before the next call."""
        if self.run_count and not (
            size <= self.run_size
            and self.run_length == self.run_count * self.run_size
            and self.run_length + size <= MAX_DATAGRAM
            and self.run_count < MAX_SEGMENTS
            and marks == self.run_marks
            and same_endpoint(to, &self.run_to)
        ):
            self.flush()
        if not self.run_count:
            self.run_to = to[0]
            self.run_size, self.run_marks = size, marks
            self.unflushed = True
        self.run_count += 1
        self.run_length += size
        return self.run + self.run_length - size

    cdef void flush(self) noexcept nogil:
        if self.run_count == 1 or not self.segmenting:
            self.send_singly()
        elif self.run_count and not self.transmit(
            &self.run_to, self.run, self.run_length, self.run_size, self.run_marks
        ):
            if cannot_segment():
                self.send_singly()
            else:
                self.count_failure(self.run_count)
        self.run_count = self.run_length = 0
        self.unflushed = False

    cdef void send_singly(self) noexcept nogil:
        cdef uint32_t at = 0, size
        while at < self.run_length:
            size = min(self.run_size, self.run_length - at)
            if not self.transmit(&self.run_to, self.run + at, size, 0, self.run_marks):
                self.count_failure(1)
            at += size

    cdef bint transmit(
        self, const Endpoint* to, const void* data, size_t length, uint16_t segment_size, int marks
    ) noexcept nogil:
        cdef uint64_t controls[CONTROL_WORDS]
        cdef iovec part = iovec(<void*>data, length)
        cdef in6_pktinfo source = in6_pktinfo(to.local, 0)
        cdef int tos = (marks & MARK_DSCP) << 2
        cdef sockaddr_in6 name
        cdef msghdr message
        memset(&name, 0, sizeof(name))
        name.sin6_family = AF_INET6
        name.sin6_port = htons(to.port)
        name.sin6_addr = to.address
        memset(controls, 0, sizeof(controls))
        memset(&message, 0, sizeof(message))
        message.msg_name = &name
        message.msg_namelen = sizeof(name)
        message.msg_iov = &part
        message.msg_iovlen = 1
        message.msg_control = controls
        if segment_size:
            add_control(&message, SOL_UDP, UDP_SEGMENT, &segment_size, sizeof(segment_size))
        if tos and IN6_IS_ADDR_V4MAPPED(&to.address):
            add_control(&message, IPPROTO_IP, SET_TOS, &tos, sizeof(tos))
        elif tos:
            add_control(&message, IPPROTO_IPV6, IPV6_TCLASS, &tos, sizeof(tos))
        if not same_address(&to.local, &ANY_ADDRESS):
            add_control(&message, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof(source))
        return kernel.sendmsg(self.fd, &message, MSG_DONTWAIT) >= 0


cdef inline bint cannot_segment() noexcept nogil:
    """Whether a run has just failed because its route cannot segment, or must fragment."""
    return errno in (EINVAL, EIO, EMSGSIZE)
