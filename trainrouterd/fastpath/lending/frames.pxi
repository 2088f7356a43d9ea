# What lenders and borrowers send each other along the train. docs/wire-formats.md gives the layout.
#
# A frame is an ordinary packet from one car's router to another's, so any car passes it on, and a
# coupling rewrites it. A long one goes in parts that fit every cable, one straight after the other.

cdef enum:
    LENT_VERSION = 1
    LENT_HEADER = 38

    LENT_STATUS = 1
    LENT_OUTWARD = 2  # a datagram for the lender to send
    LENT_INWARD = 3  # one that the lender has received
    LENT_NOTE = 4

    LENT_PACKET = 1200
    LENT_PART = LENT_PACKET - IP_HEADER - LENT_HEADER
    JOINING_SLOTS = 16

    # Between cars, a frame has its packet's priority, or LENT_PRIORITY where the seal hides that.
    # Probes, feedback and short packets go ahead of ordinary traffic.
    LENT_SHORT = 400
    LENT_SHORT_PRIORITY = 1
    LENT_PRIORITY = 4

MAX_STATUS_BYTES = MAX_DATAGRAM


cdef struct Frame:
    uint32_t router  # the other car's
    uint8_t kind, dscp
    uint32_t channel
    Received datagram  # its `sender` is the far end of the link, whichever way it goes


cdef struct Joining:
    uint32_t router
    uint8_t kind, serial
    uint32_t filled, total
    uint8_t* data


@cython.final
cdef class Framer:
    cdef Context pipeline
    cdef uint32_t own_router
    cdef uint8_t serial
    cdef uint8_t packet[LENT_PACKET]
    cdef Joining joinings[JOINING_SLOTS]
    cdef uint32_t next_slot

    def __cinit__(self, Context pipeline not None, uint32_t own_router):
        self.pipeline, self.own_router = pipeline, own_router

    def __dealloc__(self):
        cdef int index
        for index in range(JOINING_SLOTS):
            free(self.joinings[index].data)

    cdef void send(self, const Frame* frame, uint8_t priority) noexcept nogil:
        """The parts are equally long, so that they leave in one run."""
        cdef uint32_t total = frame.datagram.length, offset = 0, size
        cdef uint32_t count = (total + LENT_PART - 1) // LENT_PART
        cdef uint8_t* at = self.packet + IP_HEADER
        cdef uint8_t* offset_field
        cdef Packet packet
        if total <= LENT_SHORT:
            priority = min(priority, <uint8_t>LENT_SHORT_PRIORITY)
        self.serial += 1
        at = put8(at, LENT_VERSION)
        at = put8(at, frame.kind)
        at = put8(at, frame.datagram.was_fragmented)
        at = put8(at, self.serial)
        offset_field = put32(at, frame.channel)
        at = put16(offset_field, 0)
        at = put16(at, total)
        at = put16(at, frame.datagram.sender.port)
        at = put_bytes(at, &frame.datagram.sender.address, sizeof(in6_addr))
        at = put64(at, frame.datagram.stamp_ns)
        while offset < total:
            size = min((total + count - 1) // count, total - offset)
            put16(offset_field, offset)
            put_bytes(at, frame.datagram.data + offset, size)
            packet = own_packet(self.packet, LENDING, self.own_router, frame.router, 0)
            packet.ip[IP_TOS] = frame.dscp << 2
            set_length(&packet, IP_HEADER + LENT_HEADER + size)
            self.pipeline.carry(&packet, 0 if frame.kind == LENT_STATUS else priority)
            offset += size

    cdef Drop read(self, const Packet* packet, Frame* frame) noexcept nogil:
        """The frame's data is NULL while it waits for more parts."""
        cdef Cursor payload = read_payload(packet), part
        cdef const uint8_t* address
        cdef uint8_t version, serial
        cdef uint32_t offset, total
        memset(frame, 0, sizeof(Frame))
        version = read8(&payload)
        frame.kind = read8(&payload)
        frame.datagram.was_fragmented = read8(&payload) != 0
        serial = read8(&payload)
        frame.channel = read32(&payload)
        offset = read16(&payload)
        total = read16(&payload)
        frame.datagram.sender.port = read16(&payload)
        address = read_bytes(&payload, sizeof(in6_addr))
        frame.datagram.stamp_ns = read64(&payload)
        part = rest_of(&payload)
        if not part.length:
            return MALFORMED
        if version != LENT_VERSION:
            return UNKNOWN_VERSION
        if offset + part.length > total or total > MAX_DATAGRAM:
            return MALFORMED
        frame.router, frame.dscp, frame.datagram.length = source_of(packet), dscp_of(packet), total
        memcpy(&frame.datagram.sender.address, address, sizeof(in6_addr))
        if part.length < total:
            return self.join(frame, serial, offset, part.data, part.length)
        frame.datagram.data = part.data
        return PASS

    cdef Drop join(
        self, Frame* frame, uint8_t serial, uint32_t offset, const uint8_t* part, uint32_t size
    ) noexcept nogil:
        cdef Joining* joining = self.joining_for(frame, serial, offset)
        if joining == NULL:
            return INCOMPLETE
        if joining.data == NULL:
            joining.data = <uint8_t*>malloc(MAX_DATAGRAM)
            if joining.data == NULL:
                return QUEUE_FULL
        if not offset:
            self.pipeline.drops.note(INCOMPLETE if joining.filled < joining.total else PASS)
            joining.serial, joining.filled, joining.total = serial, 0, frame.datagram.length
            permit(joining.data, MAX_DATAGRAM)
        if offset != joining.filled:
            return INCOMPLETE
        if frame.datagram.length != joining.total:
            return MALFORMED
        memcpy(joining.data + offset, part, size)
        joining.filled += size
        if joining.filled == joining.total:
            frame.datagram.data = joining.data
            forbid(joining.data + joining.total, MAX_DATAGRAM - joining.total)
        return PASS

    cdef inline Joining* joining_for(
        self, const Frame* frame, uint8_t serial, uint32_t offset
    ) noexcept nogil:
        """A frame of a better priority may come between the parts of another."""
        cdef Joining* joining
        cdef Joining* found = NULL
        cdef int index
        for index in range(JOINING_SLOTS):
            joining = &self.joinings[index]
            if joining.filled == joining.total:
                found = found if found != NULL else joining
            elif joining.router == frame.router and joining.kind == frame.kind:
                if joining.serial == serial:
                    return joining
        if found != NULL and not offset:
            found.router, found.kind = frame.router, frame.kind
            return found
        if offset:
            return NULL
        self.next_slot = (self.next_slot + 1) % JOINING_SLOTS
        joining = &self.joinings[self.next_slot]
        joining.router, joining.kind = frame.router, frame.kind
        return joining
