# The local port: a TUN device, through which the kernel routes the LAN.


cdef class LocalPort(Port):
    """`offloading` says that the device has the virtio header and takes TCP unsegmented."""

    cdef uint32_t offload_length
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
        length = readv(self.fd, parts, 2)
        return min(length - <ssize_t>self.offload_length, <ssize_t>room)

    cdef void send(self, Packet* packet) noexcept nogil:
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
        cdef iovec[2] parts = [iovec(offload, self.offload_length), iovec(packet.ip, packet.length)]
        if not self.offload_length:
            finish_checksum(packet)
        elif packet.checksum_pending:
            offload.flags = VIRTIO_NET_HDR_F_NEEDS_CSUM
            offload.csum_start = packet.header_length
            offload.csum_offset = checksum_offset(protocol_of(packet))
        if writev(self.fd, parts, 2) < 0:
            self.count_failure(count)
