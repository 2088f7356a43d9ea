# A port on which we are the gateway: a TAP on the car's bridge, or a zone's packet socket.

cdef enum:
    ETHERNET_GROUP_BIT = 0x01
    TYPE_ARP = 0x0806

    ARP_KIND_LENGTH = 6  # hardware, protocol, and the length of each one's addresses
    ARP_LENGTH = 28
    ARP_REQUEST = 1
    ARP_REPLY = 2

cdef const uint8_t* ARP_IPV4_ON_ETHERNET = b"\x00\x01\x08\x00\x06\x04"
cdef const uint8_t* EVERY_MAC = b"\xff\xff\xff\xff\xff\xff"
cdef const uint8_t* NO_MAC = b"\x00\x00\x00\x00\x00\x00"


@cython.final
cdef class TapPort(LanPort):
    """`next_hop` takes what is for no host of the network, whose size is given by `prefix`."""

    cdef Hosts hosts
    cdef uint32_t network, next_hop, most_mtu
    cdef bint is_for_guests
    cdef const uint8_t* own_mac  # that we give in ARP

    def __init__(
        self, Drops drops, int fd, bint offloading, bint udp_offloading, router, uint32_t mtu,
        uint32_t prefix=24, uint32_t next_hop=0, bint is_for_guests=False,
    ):
        LanPort.__init__(self, drops, fd, offloading, udp_offloading, router, mtu)
        if not 16 <= prefix <= 30:
            raise ValueError("a LAN is from /16 to /30")
        share = WAITING_PER_GUEST if is_for_guests else WAITING_PER_HOST
        self.hosts, self.most_mtu = Hosts(1 << (32 - prefix), share, mtu), mtu
        self.network, self.next_hop = self.router & ~(self.hosts.size - 1), next_hop
        self.is_for_guests, self.own_mac = is_for_guests, self.mac

    def use_socket(self, int fd, uint32_t mtu):
        LanPort.use_socket(self, fd, min(mtu, self.most_mtu))

    def use_mac(self, bytes mac not None, bint answers_with_it):
        """That of the packet socket's interface."""
        if len(mac) != MAC_LENGTH:
            raise ValueError("an Ethernet address has 6 bytes")
        memcpy(self.interface_mac, <const char*>mac, MAC_LENGTH)
        self.own_mac = &self.interface_mac[0] if answers_with_it else &self.mac[0]

    def announce(self):
        """Tell the LAN where its gateway is, in case something else had the address."""
        self.send_arp(ARP_REQUEST, EVERY_MAC, self.router)

    cdef Drop accept(
        self, uint8_t* data, uint32_t size, virtio_net_hdr* offload, int64_t now_ns, bint* is_ip
    ) noexcept nogil:
        cdef Cursor frame = cursor_over(data, size)
        cdef Ethernet header
        if not read_ethernet(&frame, &header) or header.kind != TYPE_ARP:
            return LanPort.accept(self, data, size, offload, now_ns, is_ip)
        is_ip[0] = False
        return self.take_arp(rest_of(&frame), now_ns)

    cdef inline Drop take_arp(self, Cursor arp, int64_t now_ns) noexcept nogil:
        cdef const uint8_t* kind = read_bytes(&arp, ARP_KIND_LENGTH)
        cdef uint32_t operation = read16(&arp)
        cdef const uint8_t* sender_mac = read_bytes(&arp, MAC_LENGTH)
        cdef uint32_t sender = read32(&arp), target
        skip(&arp, MAC_LENGTH)  # the target's
        target = read32(&arp)
        if not is_valid(&arp) or memcmp(kind, ARP_IPV4_ON_ETHERNET, ARP_KIND_LENGTH):
            return MALFORMED
        if sender_mac[0] & ETHERNET_GROUP_BIT:
            return MALFORMED
        if self.is_on_lan(sender) and not self.hears(sender, sender_mac, now_ns):
            return SPOOFED_SOURCE
        if operation == ARP_REQUEST and target == self.router:
            self.send_arp(ARP_REPLY, sender_mac, sender)
        return PASS

    cdef bint hears(self, uint32_t address, const uint8_t* mac, int64_t now_ns) noexcept nogil:
        """Learn where a host is, unless that would give one guest the address of another."""
        cdef Host* host = self.hosts.at(address)
        cdef Packet packet
        if self.is_for_guests and host.known and memcmp(host.mac, mac, MAC_LENGTH):
            if now_ns < host.heard_ns + TAKEN_S * <int64_t>NS_PER_S:
                return False
        learn(host, mac, now_ns)
        while self.hosts.release(host, &packet):
            self.queue(&packet)
        return True

    cdef inline bint is_on_lan(self, uint32_t address) noexcept nogil:
        return address - self.network < self.hosts.size

    cdef inline uint32_t hop_toward(self, uint32_t address) noexcept nogil:
        """0 if there is none."""
        return address if self.is_on_lan(address) else self.next_hop

    cdef Drop send(self, Packet* packet, int64_t now_ns) noexcept nogil:
        cdef uint32_t destination = self.hop_toward(destination_of(packet))
        cdef Host* host = self.hosts.at(destination)
        cdef Pieces pieces
        cdef Packet piece
        if too_big(packet, self.mtu):
            return TOO_BIG
        if not is_fresh(host, now_ns):
            self.ask(destination, now_ns)
        open_pieces(&pieces, packet, self.mtu)
        while next_piece(&pieces, &piece):
            if host.known:
                self.queue(&piece)
            elif not self.hosts.hold(host, &piece):
                self.drops.note(NOT_HERE if self.is_for_guests else PORT_BUSY)
        return PASS

    cdef void ask(self, uint32_t address, int64_t now_ns) noexcept nogil:
        cdef Host* host = self.hosts.at(address)
        if not may_ask(host, now_ns):
            return
        if host.asks >= MAX_ASKS:
            host.known = False
            host.asks = 0
        host.asks += 1
        host.asked_ns = now_ns
        self.send_arp(ARP_REQUEST, EVERY_MAC, address)

    cdef bint give_up(self, uint32_t number, Packet* packet, int64_t now_ns) noexcept nogil:
        """Ask again for a host that packets wait for. After the last try, hand one of them back."""
        cdef Host* host = self.hosts.at(number)
        if host.waiting and host.asks < MAX_ASKS:
            self.ask(self.network | number, now_ns)
            return False
        return self.hosts.release(host, packet)

    cdef void frame(self, uint8_t* header, const Packet* packet) noexcept nogil:
        cdef uint32_t destination = destination_of(packet)
        if is_multicast(destination):
            LanPort.frame(self, header, packet)
        else:
            destination = self.hop_toward(destination)
            write_ethernet(header, self.hosts.at(destination).mac, self.own_mac, TYPE_IPV4)

    cdef void send_arp(self, int operation, const uint8_t* mac, uint32_t target) noexcept nogil:
        cdef uint8_t header[ETHERNET_HEADER]
        cdef uint8_t arp[ARP_LENGTH]
        cdef uint8_t* at
        cdef virtio_net_hdr offload
        memset(&offload, 0, sizeof(offload))
        write_ethernet(header, mac, self.own_mac, TYPE_ARP)
        at = put_bytes(arp, ARP_IPV4_ON_ETHERNET, ARP_KIND_LENGTH)
        at = put16(at, operation)
        at = put_bytes(at, self.own_mac, MAC_LENGTH)
        at = put32(at, self.router)
        at = put_bytes(at, mac if operation == ARP_REPLY else NO_MAC, MAC_LENGTH)
        put32(at, target)
        if not self.transmit(&offload, header, arp, ARP_LENGTH):
            self.count_failure(1)
