# The one address rewrite, used at couplings, at a zone's port and toward the ground.
#
# - It keeps no state, so fragments need no reassembly and a restart loses nothing.
# - It changes source and destination, and the same in the packet that an ICMP error quotes.
# - It changes no IP option, and no payload but the reply address of a TRDP pull request.
# - A packet that it refuses may be partly changed.


@cython.final
cdef class Mapping:
    """Renumbers prefixes: those from `first` to `last` become `add + sign * prefix`.

    A prefix is an address without its low `host_bits`. Other addresses stay as they are. A result
    outside `lowest` to `highest` is refused, never wrapped.
    """

    cdef uint32_t host_bits
    cdef int64_t first, last, sign, add, lowest, highest

    def __cinit__(self, *, host_bits, first, last, sign, add, lowest, highest):
        if not 0 <= host_bits < 32:
            raise ValueError("host_bits must be from 0 to 31")
        self.host_bits = host_bits
        self.first, self.last = first, last
        self.sign, self.add = sign, add
        self.lowest, self.highest = lowest, highest

    def rewrite(self, bytearray data, bint checksum_pending=False):
        """Rewrite one IP packet in place."""
        cdef Packet packet
        cdef Drop reason = parse(&packet, data, len(data), checksum_pending)
        return Drop(reason if reason else rewrite(&packet, self))

    cdef inline bint covers(self, uint32_t address) noexcept nogil:
        return self.first <= address >> self.host_bits <= self.last

    cdef inline bint renumber(self, uint8_t* field, uint32_t* gain) noexcept nogil:
        """Map the address in a field, and add to `gain` what a sum over the field gains."""
        cdef uint32_t old = load32(field), new
        cdef int64_t prefix = self.add + self.sign * (old >> self.host_bits)
        if not self.covers(old):
            return True
        if not self.lowest <= prefix <= self.highest:
            return False
        new = <uint32_t>prefix << self.host_bits | old & ((<uint32_t>1 << self.host_bits) - 1)
        store32(field, new)
        gain[0] += difference(old, new)
        return True


cdef inline Drop rewrite(Packet* packet, Mapping mapping) noexcept nogil:
    return rewrite_ends(packet, mapping, mapping)


cdef inline Drop rewrite_ends(Packet* packet, Mapping senders, Mapping receivers) noexcept nogil:
    """With one mapping for the addresses at the sender's end, and one for those at the other."""
    cdef TrdpPull pull
    if not rewrite_headers(packet, senders, receivers):
        return OUT_OF_RANGE
    if is_icmp_error(packet) and not rewrite_error(packet, senders, receivers):
        return OUT_OF_RANGE
    if read_trdp_pull(packet, &pull) and not rewrite_trdp_pull(packet, &pull, senders):
        return OUT_OF_RANGE
    return PASS


cdef inline bint rewrite_headers(Packet* packet, Mapping senders, Mapping receivers) noexcept nogil:
    cdef uint32_t source_gain = 0, destination_gain = 0
    if not senders.renumber(packet.ip + IP_SOURCE, &source_gain):
        return False
    if not receivers.renumber(packet.ip + IP_DESTINATION, &destination_gain):
        return False
    adjust_checksum(packet.ip + IP_CHECKSUM, source_gain + destination_gain)
    if final_destination(packet) != packet.ip + IP_DESTINATION:
        destination_gain = 0
    adjust_transport(packet, source_gain + destination_gain)
    return True


cdef inline void adjust_transport(Packet* packet, uint32_t gain) noexcept nogil:
    """Account for a change in what the transport checksum covers, if it lies within these bytes."""
    cdef uint32_t offset = checksum_offset(protocol_of(packet)), start = fragment_offset(packet)
    cdef bint zero_is_special = protocol_of(packet) in (UDP, UDP_LITE)
    cdef Cursor transport = read_payload(packet)
    cdef uint8_t* field
    if not offset or offset < start:
        return
    skip(&transport, offset - start)
    field = read_bytes(&transport, 2)
    if not is_valid(&transport):
        return
    if packet.checksum_pending:
        store16(field, fold(load16(field) + gain))
    elif not zero_is_special:
        adjust_checksum(field, gain)
    elif load16(field):
        adjust_checksum(field, gain)
        if not load16(field):
            store16(field, ALL_ONES)


cdef bint rewrite_error(Packet* packet, Mapping senders, Mapping receivers) noexcept nogil:
    """For a packet that `is_icmp_error`, so that its ICMP header is whole."""
    cdef Cursor icmp = read_payload(packet)
    cdef uint32_t reach = min(icmp.length, <size_t>ICMP_HEADER + IP_MAX_HEADER + TCP_HEADER)
    cdef uint32_t before = sum_bytes(icmp.data, reach), unused = 0
    cdef uint8_t kind = read16(&icmp) >> 8  # without its code
    cdef uint8_t* checksum = read_bytes(&icmp, 2)
    cdef uint8_t* gateway = read_bytes(&icmp, ADDRESS_LENGTH)
    if kind == ICMP_REDIRECT and not senders.renumber(gateway, &unused):
        return False
    if not rewrite_quote(rest_of(&icmp), receivers, senders):  # it went the other way
        return False
    adjust_checksum(checksum, difference(before, sum_bytes(icmp.data, reach)))
    return True


cdef inline bint rewrite_quote(Cursor quote, Mapping senders, Mapping receivers) noexcept nogil:
    """A quote may end anywhere. Each field that is whole is rewritten."""
    cdef uint8_t first = read8(&quote)
    cdef uint32_t header_length = min(quote.length, <size_t>(first & 0x0f) * 4), gain = 0
    cdef uint8_t* checksum
    cdef uint8_t* source
    cdef Packet packet
    skip(&quote, IP_CHECKSUM - sizeof(first))
    checksum = read_bytes(&quote, 2)
    source = read_bytes(&quote, ADDRESS_LENGTH)
    if not is_valid(&quote) or first >> 4 != 4 or first < IP_PLAIN:
        return True
    if skip(&quote, ADDRESS_LENGTH):  # the destination is there too
        packet = bare_packet(quote.data, quote.length, header_length)
        return rewrite_headers(&packet, senders, receivers)
    if not senders.renumber(source, &gain):
        return False
    adjust_checksum(checksum, gain)
    return True


cdef bint rewrite_trdp_pull(Packet* packet, const TrdpPull* pull, Mapping mapping) noexcept nogil:
    cdef uint32_t before = sum_bytes(pull.header, TRDP_HEADER), unused = 0
    if not mapping.renumber(pull.reply_address, &unused):
        return False
    store32(pull.checksum, trdp_checksum(pull.header))
    if not packet.checksum_pending:  # a pending one does not cover the payload yet
        adjust_transport(packet, difference(before, sum_bytes(pull.header, TRDP_HEADER)))
    return True
