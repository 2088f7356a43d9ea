# The local port: a TUN device, through which the kernel routes the LAN. tap.pxi has the other kind.

cdef enum:
    ETHERNET_HEADER = 14


cdef class LocalPort(Port):
    """`offloading` says that the device has the virtio header and takes TCP unsegmented."""

    cdef uint32_t offload_length
    cdef uint32_t link_length  # of the header before each IP packet
    cdef uint32_t mtu  # a TUN has none to keep to
    cdef uint8_t zone  # its number
    cdef Merger merger

    def __init__(self, Drops drops, int fd, bint offloading, bint udp_offloading):
        Port.__init__(self, drops)
        self.fd = fd
        self.offload_length = sizeof(virtio_net_hdr) if offloading else 0
        self.merger = Merger(offloading, offloading and udp_offloading)

    cdef ssize_t read(self, uint8_t* frame, size_t room, virtio_net_hdr* offload) noexcept nogil:
        """Read one frame and return its length, which is negative if there was none."""
        cdef iovec[2] parts = [iovec(offload, self.offload_length), iovec(frame, room)]
        cdef ssize_t length
        memset(offload, 0, sizeof(virtio_net_hdr))
        length = kernel.readv(self.fd, parts, 2)
        return min(length - <ssize_t>self.offload_length, <ssize_t>room)

    cdef Drop send(self, Packet* packet, int64_t now_ns) noexcept nogil:
        self.queue(packet)
        return PASS

    cdef void queue(self, Packet* packet) noexcept nogil:
        cdef virtio_net_hdr offload
        cdef bint mergeable = self.merger.accepts(packet)
        if mergeable and self.merger.extend(packet):
            return
        self.flush()
        if mergeable:
            self.merger.start(packet)
            self.unflushed = True
        else:
            memset(&offload, 0, sizeof(offload))
            self.write(packet, &offload, 1)

    cdef void flush(self) noexcept nogil:
        cdef virtio_net_hdr offload
        self.unflushed = False
        if self.merger.count:
            memset(&offload, 0, sizeof(offload))
            self.merger.finish(&offload)
            self.write(&self.merger.run, &offload, self.merger.count)
            self.merger.count = 0

    cdef void write(self, Packet* packet, virtio_net_hdr* offload, uint32_t count) noexcept nogil:
        cdef uint8_t header[ETHERNET_HEADER]
        self.frame(header, packet)
        if count > 1:
            offload.hdr_len += self.link_length
        if not self.offload_length:
            finish_checksum(packet)
        elif packet.checksum_pending:
            offload.flags = VIRTIO_NET_HDR_F_NEEDS_CSUM
            offload.csum_start = self.link_length + packet.header_length
            offload.csum_offset = checksum_offset(protocol_of(packet))
        if not self.transmit(offload, header, packet.ip, packet.length):
            self.count_failure(count)

    cdef void frame(self, uint8_t* header, const Packet* packet) noexcept nogil:
        """Fill in the link header, if the device has one."""

    cdef bint transmit(
        self, virtio_net_hdr* offload, uint8_t* header, uint8_t* body, size_t length
    ) noexcept nogil:
        cdef iovec[3] parts = [
            iovec(offload, self.offload_length),
            iovec(header, self.link_length),
            iovec(body, length),
        ]
        return kernel.writev(self.fd, parts, 3) >= 0
