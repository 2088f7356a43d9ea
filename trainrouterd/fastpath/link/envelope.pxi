# What an RITP packet carries from end to end. docs/wire-formats.md gives the layout.

cdef extern from *:
    int leading_zeros "__builtin_clz" (uint32_t bits) nogil

cdef enum:
    RITP_HEADER = 24  # with the echo before it, in a session's sealed text
    EXIT_LENGTH = 8
    NUMBER_BITS = 56  # of a word whose top byte is the age

    # A bonded packet on its way through relays has this between the echo and the rest.
    WAY_PACKET = 12
    WAY_HEADER = 6

    CLASS_BONDED = 0x80

    # The message's kind, whose low bits are flags
    RITP_PACKET = 0x80  # a lower kind is a control message, for Python
    RITP_NOTE = 0x40
    RITP_HAS_EXIT = 0x20
    RITP_CONFIRMS = 0x10
    RITP_WANTS_CONFIRMATION = 0x08
    RITP_CHECKSUM_PENDING = 0x04
    RITP_POLICY = 0x03

    PRIORITY_SHIFT = 5  # it shares a byte with the hops
    MAX_HOPS = 31
    MAX_LIFETIME_MS = 31 << 14

    ZONES_ADDRESS = 0  # a train's zones lead to the router that serves this


# The last hop toward a train: which router is to send it, on which medium.
cdef struct Exit:
    uint32_t router  # 0 for none
    uint32_t medium


cdef struct Envelope:
    Traffic traffic  # first, for the queue. Its priority and its end of life are sent.
    uint32_t origin, destination
    uint64_t number
    Exit exit
    int64_t first_sent_ns  # 0 unless this is a repeat
    Policy policy
    uint8_t traffic_class, hops_left
    bint wants_confirmation
    bint confirms  # the body is a list of reception numbers, not a packet
    bint is_note
    bint is_bonded, is_ordered
    uint8_t stream  # what it is numbered in: its class, or if it is ordered, its flow's stream
    uint8_t way  # which of a bond's relayed ways it takes, or 0
    uint32_t way_serial
    # These are not sent
    int64_t transit_ns  # what its way will use up of a deadline
    int64_t patient_until_ns  # its last chance of a repair in time, or 0 if it cannot wait
    uint32_t last_path  # the number of the one that it last took
    uint8_t is_limited
    uint8_t takes_no_copies
    uint8_t has_copies  # by other links
    uint8_t lane  # of its tunnel, if it is our own
    uint8_t is_kept  # until feedback confirms it
    uint8_t has_another_path  # to go by if it is overdue


cdef inline Envelope* envelope_of(const Held* held) noexcept nogil:
    return <Envelope*>traffic_of(held)


cdef inline Held* hold_envelope(
    Memory memory, const Envelope* envelope, const Packet* packet, void* owner
) noexcept nogil:
    return hold(memory, &envelope.traffic, sizeof(Envelope), packet, owner)


cdef inline void mark_as_repeat(Envelope* envelope, int64_t sent_ns) noexcept nogil:
    envelope.first_sent_ns = envelope.first_sent_ns or sent_ns


cdef inline void address(
    Envelope* envelope, uint32_t origin, uint32_t destination, Policy policy, uint8_t priority
) noexcept nogil:
    memset(envelope, 0, sizeof(Envelope))
    envelope.origin, envelope.destination = origin, destination
    envelope.policy, envelope.traffic.priority, envelope.hops_left = policy, priority, MAX_HOPS


cdef inline int wire_policy(const Envelope* envelope) noexcept nogil:
    """In a bonded packet, it also says whether the packet is ordered."""
    if envelope.is_bonded:
        return <int>(BEST_RATE if envelope.is_ordered else LEAST_LOSS)
    return <int>(LEAST_LOSS if envelope.policy == LEAST_DELAY else envelope.policy)


cdef inline uint64_t as_number(uint64_t word) noexcept nogil:
    return word & ((<uint64_t>1 << NUMBER_BITS) - 1)


cdef inline FlowKey identify_enveloped(Envelope* envelope, const Packet* packet) noexcept nogil:
    """As `identify`, for all that an envelope may hold."""
    cdef uint64_t routers = <uint64_t>envelope.origin << 32 | envelope.destination
    cdef FlowKey key
    if envelope.traffic.is_message:
        key = FlowKey(routers, note_flow(packet) if envelope.is_note else 0)
    else:
        key = identify(&envelope.traffic, packet)
    if envelope.way:  # its origin keeps its queue short, and counts on its order
        key, envelope.traffic.is_ack = FlowKey(routers, envelope.way << 16), False
    return key


cdef inline uint32_t envelope_length(
    const Envelope* envelope, const Packet* packet, bint in_carrier
) noexcept nogil:
    """With the packet. `in_carrier` says how a zone's goes."""
    cdef uint32_t length = RITP_HEADER + (EXIT_LENGTH if envelope.exit.router else 0)
    length += packet.length
    if packet.zone:
        length += RITP_ZONE_OVERHEAD if in_carrier else ZONE_HEADER
    return length + (WAY_HEADER if envelope.way else 0)


cdef inline uint8_t encode_lifetime(int64_t left_ns) noexcept nogil:
    """Milliseconds, rounded down to a float with four bits each of exponent and mantissa."""
    cdef uint32_t ms = <uint32_t>max(1, min(left_ns // NS_PER_MS, <int64_t>MAX_LIFETIME_MS))
    cdef int shift = max(0, 27 - leading_zeros(ms))
    return <uint8_t>((shift << 4) + (ms >> shift))


cdef inline int64_t decode_lifetime(uint8_t code) noexcept nogil:
    cdef int shift = max(0, (code >> 4) - 1)
    return (<int64_t>(code - (shift << 4)) << shift) * NS_PER_MS


cdef inline void write_envelope(
    uint8_t* text, const Envelope* envelope, const Packet* packet, bint in_carrier, int64_t now_ns
) noexcept nogil:
    cdef uint8_t* at = text + ECHO_LENGTH
    cdef int64_t expires_ns = envelope.traffic.expires_ns
    cdef uint64_t age = 0
    cdef uint8_t flags = (
        RITP_PACKET
        | wire_policy(envelope)
        | (RITP_NOTE if envelope.is_note else 0)
        | (RITP_HAS_EXIT if envelope.exit.router else 0)
        | (RITP_CONFIRMS if envelope.confirms else 0)
        | (RITP_WANTS_CONFIRMATION if envelope.wants_confirmation else 0)
        | (RITP_CHECKSUM_PENDING if packet.checksum_pending and not packet.zone else 0)
    )
    if envelope.first_sent_ns:  # rounded up
        age = min(encode_lifetime(now_ns - envelope.first_sent_ns) + 1, 255)
    if envelope.way:
        at = put8(at, WAY_PACKET)
        at = put8(at, envelope.way)
        at = put32(at, envelope.way_serial)
    at = put8(at, flags)
    at = put8(at, envelope.stream | (CLASS_BONDED if envelope.is_bonded else 0))
    at = put8(at, envelope.traffic.priority << PRIORITY_SHIFT | envelope.hops_left)
    at = put8(at, encode_lifetime(expires_ns - envelope.transit_ns - now_ns) if expires_ns else 0)
    at = put32(at, envelope.origin)
    at = put32(at, envelope.destination)
    at = put64(at, age << NUMBER_BITS | as_number(envelope.number))
    if envelope.exit.router:
        at = put32(at, envelope.exit.router)
        at = put32(at, envelope.exit.medium)
    if packet.zone and in_carrier:
        at = put_carrier(at, packet, source_of(packet), ZONES_ADDRESS, RITP_ZONE_OVERHEAD)
    if packet.zone:
        at = put_zone_header(at, packet)
    put_bytes(at, packet.ip, packet.length)


cdef inline Drop read_envelope(
    Cursor* message, Envelope* envelope, Packet* packet, int64_t now_ns
) noexcept nogil:
    """A confirmation or a note is given as a `Packet` too, of which only the bytes may be used."""
    cdef uint8_t flags = read8(message), traffic_class, hops, lifetime, age
    cdef uint64_t word
    cdef Cursor body
    memset(envelope, 0, sizeof(Envelope))
    if flags == WAY_PACKET:
        envelope.way = read8(message)
        envelope.way_serial = read32(message)
        flags = read8(message)
        if not envelope.way:
            return MALFORMED
    traffic_class = read8(message)
    hops = read8(message)
    lifetime = read8(message)
    envelope.origin = read32(message)
    envelope.destination = read32(message)
    word = read64(message)
    if flags & RITP_HAS_EXIT:
        envelope.exit.router = read32(message)
        envelope.exit.medium = read32(message)
    body = rest_of(message)
    if not is_valid(message) or body.length > MAX_TUNNEL_MTU or not flags & RITP_PACKET:
        return MALFORMED

    envelope.is_bonded = traffic_class & CLASS_BONDED != 0
    if flags & (RITP_NOTE | RITP_WANTS_CONFIRMATION) if envelope.is_bonded else envelope.way:
        return MALFORMED
    envelope.policy = <Policy>(flags & RITP_POLICY)
    envelope.confirms, envelope.is_note = flags & RITP_CONFIRMS, flags & RITP_NOTE
    envelope.traffic.is_message = flags & (RITP_CONFIRMS | RITP_NOTE) != 0
    envelope.wants_confirmation = flags & RITP_WANTS_CONFIRMATION
    envelope.traffic_class = envelope.stream = traffic_class & ~CLASS_BONDED
    envelope.is_ordered = envelope.is_bonded and envelope.policy == BEST_RATE
    envelope.traffic.priority, envelope.hops_left = hops >> PRIORITY_SHIFT, hops & MAX_HOPS
    envelope.number, age = as_number(word), word >> NUMBER_BITS
    if lifetime:
        envelope.traffic.expires_ns = now_ns + decode_lifetime(lifetime)
    if age:
        envelope.first_sent_ns = now_ns - decode_lifetime(age)
    if envelope.traffic.is_message:
        packet[0] = bare_packet(body.data, body.length, 0)
        if envelope.is_note and (envelope.confirms or body.length < NOTE_HEADER):
            return MALFORMED
        return PASS
    return read_body(packet, body, flags & RITP_CHECKSUM_PENDING)


cdef inline Drop read_body(Packet* packet, Cursor body, bint is_pending) noexcept nogil:
    cdef ZoneHeader header
    cdef Drop reason
    if peek8(&body) >> 4 != ZONE_MARK >> 4:
        reason = parse(packet, body.data, body.length, is_pending)
        if reason or destination_of(packet) != ZONES_ADDRESS:
            return reason
        body = read_payload(packet)
    read_zone_header(&body, &header)
    return parse_zoned(packet, &body, &header)
