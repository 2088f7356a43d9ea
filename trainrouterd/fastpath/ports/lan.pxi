# A port that speaks Ethernet on the car's LAN, as far as multicast needs it.
#
# Beside a TUN it is a packet socket on the LAN's interface, since not every kernel routes
# multicast. tap.pxi adds what a gateway needs.

cdef enum:
    MAC_LENGTH = 6
    TYPE_IPV4 = 0x0800
    GROUP_MAC_PREFIX = 0x01005e  # RFC 1112, section 6.4
    ROUTER_MAC_PREFIX = 0x0274  # locally administered


cdef struct Ethernet:
    const uint8_t* destination
    const uint8_t* source
    uint32_t kind


cdef inline bint read_ethernet(Cursor* frame, Ethernet* header) noexcept nogil:
    header.destination = read_bytes(frame, MAC_LENGTH)
    header.source = read_bytes(frame, MAC_LENGTH)
    header.kind = read16(frame)
    return is_valid(frame)


cdef inline void write_ethernet(
    uint8_t* at, const uint8_t* destination, const uint8_t* source, uint32_t kind
) noexcept nogil:
    at = put_bytes(at, destination, MAC_LENGTH)
    at = put_bytes(at, source, MAC_LENGTH)
    put16(at, kind)


cdef class LanPort(LocalPort):
    cdef uint32_t router
    cdef uint8_t mac[MAC_LENGTH]
    cdef uint8_t interface_mac[MAC_LENGTH]  # frames for that are ours too

    def __init__(
        self, Drops drops, int fd, bint offloading, bint udp_offloading, router, uint32_t mtu
    ):
        LocalPort.__init__(self, drops, fd, offloading, udp_offloading)
        if mtu < MIN_MTU:
            raise ValueError("the MTU is too small")
        self.mtu, self.link_length = mtu, ETHERNET_HEADER
        self.router = router
        # It is made from the address, so a spare box takes over unnoticed.
        store16(self.mac, ROUTER_MAC_PREFIX)
        store32(self.mac + 2, router)
        memcpy(self.interface_mac, self.mac, MAC_LENGTH)

    def use_socket(self, int fd, uint32_t mtu):
        """Follow the interface of a packet socket. `fd` is -1 while there is none."""
        self.fd, self.mtu = fd, max(mtu, <uint32_t>MIN_MTU)

    def send_own(self, bytes data not None):
        """Send an IP packet of the router's own to a group."""
        cdef Packet packet
        cdef virtio_net_hdr offload
        if parse(&packet, data, len(data), False) or not is_multicast(destination_of(&packet)):
            raise ValueError("that is no packet for a group")
        memset(&offload, 0, sizeof(offload))
        self.write(&packet, &offload, 1)

    cdef Drop accept(
        self, uint8_t* data, uint32_t size, virtio_net_hdr* offload, int64_t now_ns, bint* is_ip
    ) noexcept nogil:
        """If the frame is IPv4 for us, set `is_ip` and make `offload` fit it."""
        cdef Cursor frame = cursor_over(data, size)
        cdef Ethernet header
        cdef uint32_t group
        is_ip[0] = False
        if not read_ethernet(&frame, &header):
            return MALFORMED
        if header.kind != TYPE_IPV4:
            return NOT_IPV4
        if load32(header.destination) >> 8 != GROUP_MAC_PREFIX:
            is_ip[0] = memcmp(header.destination, self.mac, MAC_LENGTH) == 0
            is_ip[0] |= memcmp(header.destination, self.interface_mac, MAC_LENGTH) == 0
        else:
            skip(&frame, IP_DESTINATION)
            group = read32(&frame)
            if not is_valid(&frame):
                return MALFORMED
            if memcmp(header.source, self.mac, 4) == 0:
                return WRONG_WAY  # a car's router sent it: two LANs are joined, and it would loop
            is_ip[0] = is_multicast(group)
        offload.csum_start = max(0, offload.csum_start - <int>ETHERNET_HEADER)
        return PASS if is_ip[0] else STAYS_ON_LAN

    cdef void send_to_group(self, Packet* packet) noexcept nogil:
        """No error could reach its sender, so it is fragmented even if it says not to be."""
        cdef Pieces pieces
        cdef Packet piece
        open_pieces(&pieces, packet, self.mtu)
        while next_piece(&pieces, &piece):
            self.queue(&piece)

    cdef void frame(self, uint8_t* header, const Packet* packet) noexcept nogil:
        cdef uint8_t group[MAC_LENGTH]
        cdef uint8_t* at = put16(group, GROUP_MAC_PREFIX >> 8)
        put32(at, (GROUP_MAC_PREFIX & 0xff) << 24 | destination_of(packet) & 0x7fffff)
        write_ethernet(header, group, self.mac, TYPE_IPV4)
