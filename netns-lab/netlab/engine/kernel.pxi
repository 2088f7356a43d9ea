# The system calls of the fast path, answered by the box that is running.
#
# A cable's IPv6 address is fe80:: and its IPv4 one, so all datagrams can travel as IPv4.

cdef enum:
    MAPPED_AT = 10  # where ::ffff: ends
    IPV4_AT = 12


cdef int fail(int code) noexcept:
    global errno
    errno = code
    return -1


cdef int postpone(error) noexcept:
    running.clock.failure = error
    return fail(EBADF)


cdef int read_clock(clockid_t which, timespec* time) noexcept with gil:
    cdef int64_t zero_ns = -running.booted_ns if which == CLOCK_MONOTONIC else running.wall_zero_ns
    set_time(time, zero_ns + running.clock.now_ns)
    return 0


cdef inline void set_time(timespec* time, int64_t time_ns) noexcept:
    time.tv_sec, time.tv_nsec = time_ns // NS_PER_S, time_ns % NS_PER_S


cdef ssize_t get_random(void* buffer, size_t length, unsigned int flags) noexcept with gil:
    cdef bytes drawn = running.random_bytes(length)
    memcpy(buffer, start_of(drawn), length)
    return length


cdef int create_timer(int which, int flags) noexcept with gil:
    return Timer(running).fd


cdef int set_timer(int fd, int flags, const itimerspec* new, itimerspec* old) noexcept with gil:
    cdef Timer timer = running.descriptors.get(fd)
    cdef int64_t time_ns = to_ns(&new.it_value)
    if timer is None:
        return fail(EBADF)
    timer.expires_ns, timer.due_ns = time_ns + running.booted_ns if time_ns else NEVER, NEVER
    timer.expires_ns = max(0, timer.expires_ns)
    timer.wake()
    return 0


cdef ssize_t read_tun(int fd, const iovec* parts, int count) noexcept with gil:
    """The parts are the virtio header and the packet."""
    cdef Tun tun = running.descriptors.get(fd)
    cdef virtio_net_hdr* offload = <virtio_net_hdr*>parts[0].iov_base
    cdef bytes packet, header = b""
    cdef uint8_t* ip
    if tun is None or not len(tun.packets):
        return fail(EAGAIN)
    packet, offload.gso_size = tun.packets.popleft()
    ip = start_of(packet)
    if tun.mac is not None:
        header = tun.framing(packet)
    if ip[0] >> 4 == 4 and ip[IP_PROTOCOL] in (TCP, UDP) and not is_fragment(ip):
        offload.flags, offload.csum_start = VIRTIO_NET_HDR_F_NEEDS_CSUM, len(header) + IP_HEADER
        offload.csum_offset = (TCP_CHECKSUM if ip[IP_PROTOCOL] == TCP else UDP_CHECKSUM) - IP_HEADER
        offload.gso_type = VIRTIO_NET_HDR_GSO_TCPV4 if offload.gso_size else VIRTIO_NET_HDR_GSO_NONE
    memcpy(parts[1].iov_base, start_of(header), len(header))
    memcpy(<char*>parts[1].iov_base + len(header), ip, len(packet))
    return parts[0].iov_len + len(header) + len(packet)


cdef ssize_t write_tun(int fd, const iovec* parts, int count) noexcept with gil:
    """The parts are the virtio header, any link header, and the packet."""
    global joined_size
    cdef Tun tun = running.descriptors.get(fd)
    if tun is None or running.is_mute:
        return fail(EBADF)
    joined_size = (<virtio_net_hdr*>parts[0].iov_base).gso_size
    try:
        packet = (<char*>parts[2].iov_base)[:parts[2].iov_len]
        if packet[0] >> 4 == 4:
            tun.lan.route(packet, None)
        else:
            tun.answer_arp(packet)
    except BaseException as error:
        return postpone(error)
    finally:
        joined_size = 0
    return parts[2].iov_len


cdef ssize_t peek(int fd, void* buffer, size_t length, int flags) noexcept with gil:
    cdef Socket socket = running.descriptors.get(fd)
    return length if socket is not None and len(socket.datagrams) else fail(EAGAIN)


cdef int receive_batch(
    int fd, mmsghdr* messages, unsigned int count, int flags, timespec* timeout
) noexcept with gil:
    cdef Socket socket = running.descriptors.get(fd)
    cdef unsigned int taken = 0
    while socket is not None and taken < count and len(socket.datagrams):
        packet, interface, came_ns = socket.datagrams.popleft()
        socket.queued_bytes -= len(packet) + BYTES_A_DATAGRAM
        fill_message(&messages[taken], packet, interface, came_ns)
        taken += 1
    return taken if taken else fail(EAGAIN)


cdef void fill_message(mmsghdr* to, bytes packet, Interface interface, int64_t came_ns) noexcept:
    cdef const uint8_t* ip = start_of(packet)
    cdef msghdr* message = &to.msg_hdr
    cdef sockaddr_in6* name = <sockaddr_in6*>message.msg_name
    cdef timespec stamp
    cdef int size = len(packet)
    to.msg_len = size - UDP_PAYLOAD
    memcpy(message.msg_iov.iov_base, ip + UDP_PAYLOAD, to.msg_len)
    memset(name, 0, sizeof(sockaddr_in6))
    name.sin6_port = htons(load16(ip + SOURCE_PORT))
    if interface.is_cable:
        store16(name.sin6_addr.s6_addr, 0xfe80)
    else:
        store16(name.sin6_addr.s6_addr + MAPPED_AT, 0xffff)
    memcpy(name.sin6_addr.s6_addr + IPV4_AT, ip + IP_SOURCE, 4)
    set_time(&stamp, running.wall_zero_ns + came_ns)
    message.msg_controllen = 0
    add_control(message, SOL_SOCKET, SCM_TIMESTAMPNS, &stamp, sizeof(stamp))
    if size > MEDIUM_MTU and not interface.is_cable:
        add_control(message, IPPROTO_IP, IP_RECVFRAGSIZE, &size, sizeof(size))


cdef ssize_t send_message(int fd, const msghdr* message, int flags) noexcept with gil:
    cdef Socket socket = running.descriptors.get(fd)
    if socket is None or running.is_mute:
        return fail(EBADF)
    try:
        return send_from(socket, <msghdr*>message)
    except BaseException as error:
        return postpone(error)


cdef ssize_t send_from(Socket socket, msghdr* message) except -2:
    cdef sockaddr_in6* name = <sockaddr_in6*>message.msg_name
    cdef const uint8_t* data = <uint8_t*>message.msg_iov.iov_base
    cdef size_t length = message.msg_iov.iov_len, segment = length, at = 0, size
    cdef cmsghdr* control = CMSG_FIRSTHDR(message)
    cdef Heading heading = Heading(
        0, load32(name.sin6_addr.s6_addr + IPV4_AT), socket.port, ntohs(name.sin6_port), 0, UDP, 0
    )
    cdef Interface interface = socket.interface or interface_to(socket.box, heading.destination)
    cdef Node reach = None if interface is None else interface.reach_to(heading.destination)
    cdef bytes packet
    if reach is None:
        return fail(ENETUNREACH)
    while control != NULL:
        if control.cmsg_level == SOL_UDP and control.cmsg_type == UDP_SEGMENT:
            segment = (<uint16_t*>CMSG_DATA(control))[0]
        elif control.cmsg_type in (SET_TOS, IPV6_TCLASS):
            heading.dscp = (<int*>CMSG_DATA(control))[0] >> 2
        control = CMSG_NXTHDR(message, control)
    heading.source = interface.address
    while at < length:
        size = min(segment, length - at)
        packet = new_packet(&heading, UDP_PAYLOAD + size)
        memcpy(start_of(packet) + UDP_PAYLOAD, data + at, size)
        reach.take(packet)
        at += size
    return length


cdef Interface interface_to(Box box, uint32_t address):
    cdef Interface interface
    for interface in box.interfaces.values():
        if not interface.is_cable and interface.reach_to(address) is not None:
            return interface
    return None


cdef Kernel SIMULATED = Kernel(
    read_clock, get_random, create_timer, set_timer,
    read_tun, write_tun, peek, receive_batch, send_message,
)


def kernel_capsule():
    """For the fast path's `use_kernel`. Some box must be running."""
    return PyCapsule_New(&SIMULATED, "Kernel 1", NULL)


def run_nowhere():
    global running
    running = None
