# Tells bulk flows from small ones, by a leaky bucket for each.
#
# A flow is bulk from when it overflows its bucket until that is empty again. Short packets weigh
# little, so a flow is small up to 128 kbit/s of full packets, or 2 Mbit/s of short ones.
#
# A flow that minds order is bulk from its first full packet. If a later one overtook that, TCP
# would take it for loss, and leave slow start.

cdef enum:
    FLOW_BUCKET_BITS = 10
    FLOW_BUCKET_WAYS = 4
    SHORT_PACKET = 300
    FULL_PACKET = 1000
    SHORT_WEIGHT_SHIFT = 4
    LEAK_NS_PER_BYTE = 62500
    BULK_FROM_BYTES = 8000
    BULK_MEMORY_BYTES = 24000
    OPENING_PACKETS = 3
    QUIC_PORT = 443


# What the packets of one flow have in common
cdef struct FlowKey:
    uint64_t ends, ports


cdef struct FlowBucket:
    uint32_t flow
    uint8_t is_bulk, packets
    int64_t empty_ns


@cython.final
cdef class Flows:
    cdef FlowBucket* buckets
    cdef uint64_t seed
    cdef FlowBucket copied_set[FLOW_BUCKET_WAYS]  # for a dry run

    def __cinit__(self):
        self.buckets = <FlowBucket*>allocate(
            FLOW_BUCKET_WAYS << FLOW_BUCKET_BITS, sizeof(FlowBucket)
        )
        self.seed = random_bits()

    def __dealloc__(self):
        free(self.buckets)

    cdef inline void sort(
        self, Traffic* traffic, FlowKey key, uint32_t length, bint is_answer, int64_t now_ns
    ) noexcept nogil:
        """Fill in a packet's flow, and whether that is bulk. A short answer weighs nothing."""
        cdef uint32_t weight = length
        cdef FlowBucket* bucket
        traffic.flow = <uint32_t>(mix(mix(key.ends ^ self.seed) + key.ports) >> 32)
        bucket = self.bucket_of(traffic.flow)
        if bucket.empty_ns <= now_ns:
            bucket.empty_ns, bucket.is_bulk = now_ns, False
        if length <= SHORT_PACKET:
            weight = 0 if is_answer else weight >> SHORT_WEIGHT_SHIFT
        bucket.empty_ns = min(
            bucket.empty_ns + <int64_t>weight * LEAK_NS_PER_BYTE,
            now_ns + <int64_t>BULK_MEMORY_BYTES * LEAK_NS_PER_BYTE,
        )
        bucket.is_bulk |= bucket.empty_ns - now_ns > <int64_t>BULK_FROM_BYTES * LEAK_NS_PER_BYTE
        if traffic.minds_order and length >= FULL_PACKET:
            bucket.is_bulk = True
        traffic.is_bulk = bucket.is_bulk
        traffic.is_opening = traffic.minds_order and bucket.packets < OPENING_PACKETS and not (
            is_answer or bucket.is_bulk
        )
        bucket.packets += bucket.packets < OPENING_PACKETS

    cdef inline FlowBucket* bucket_of(self, uint32_t flow) noexcept nogil:
        """A new flow takes the emptiest bucket of its set."""
        cdef FlowBucket* ways = self.buckets + FLOW_BUCKET_WAYS * (flow >> (32 - FLOW_BUCKET_BITS))
        cdef FlowBucket* emptiest
        cdef int way
        if trace != NULL:
            ways = <FlowBucket*>memcpy(self.copied_set, ways, sizeof(self.copied_set))
        emptiest = ways
        for way in range(FLOW_BUCKET_WAYS):
            if ways[way].flow == flow:
                return &ways[way]
            if ways[way].empty_ns < emptiest.empty_ns:
                emptiest = &ways[way]
        emptiest[0] = FlowBucket(flow, False, 0, 0)
        return emptiest


cdef inline uint64_t mix(uint64_t word) noexcept nogil:
    word *= <uint64_t>0x9e3779b97f4a7c15ULL
    return (word ^ word >> 32) * <uint64_t>0xd6e8feb86659fd93ULL


cdef inline FlowKey identify(Traffic* traffic, const Packet* packet) noexcept nogil:
    """An IP packet's key. It also fills in what the packet's headers say of its traffic."""
    cdef uint64_t ports = ports_of(packet)
    traffic.is_ack = is_bare_ack(packet)
    traffic.minds_order = protocol_of(packet) in (TCP, SCTP, DCCP) or (
        QUIC_PORT in (ports >> 16, ports & 0xffff)
    )
    ports |= <uint64_t>protocol_of(packet) << 32 | <uint64_t>packet.zone << 40
    return FlowKey(load64(packet.ip + IP_SOURCE), ports)


cdef inline uint32_t ports_of(const Packet* packet) noexcept nogil:
    """0 if it has none, or is a fragment: all the fragments of a datagram are of one flow."""
    cdef uint32_t ports
    return ports if not is_fragment(packet) and read_ports(packet, &ports) else 0
