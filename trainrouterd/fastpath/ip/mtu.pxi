# Makes packets fit a port: clamps TCP's segment size, and fragments.

cdef enum:
    MIN_MTU = 576
    MAX_TUNNEL_MTU = 9000
    OPTION_COPIED = 0x80  # an IP option with this bit goes into every fragment
    OPTION_MSS = 2
    OPTION_MSS_LENGTH = 4


cdef void clamp_mss(Packet* packet, uint32_t mtu) noexcept nogil:
    """Lower the segment size that a SYN offers, so that TCP does not depend on ICMP."""
    cdef uint8_t* tcp = payload_of(packet)
    cdef uint32_t limit = mtu - IP_HEADER - TCP_HEADER, length, before
    cdef Cursor options
    cdef Option option
    if protocol_of(packet) != TCP:
        return
    length = transport_header_length(packet)
    if not length or not tcp[TCP_FLAGS] & TCP_SYN:
        return
    options = tcp_options(packet, length)
    while next_option(&options, &option):
        if option.kind != OPTION_MSS or option.length != OPTION_MSS_LENGTH:
            continue
        if read16(&option.value) > limit:
            before = sum_bytes(tcp, length)  # the option may lie across two 16-bit words
            store16(option.value.data, limit)
            if not packet.checksum_pending:
                adjust_checksum(tcp + TCP_CHECKSUM, difference(before, sum_bytes(tcp, length)))


cdef inline bint too_big(const Packet* packet, uint32_t mtu) noexcept nogil:
    return packet.length > mtu and not may_fragment(packet)


# Works in place, as `Segments` does: use up each piece before asking for the next.
cdef struct Pieces:
    Packet whole
    uint8_t header[IP_MAX_HEADER]
    uint32_t mtu
    uint32_t done  # payload bytes handed out so far
    bint finished


cdef inline void open_pieces(Pieces* pieces, Packet* packet, uint32_t mtu) noexcept nogil:
    if packet.length > mtu:
        finish_checksum(packet)
        memcpy(pieces.header, packet.ip, packet.header_length)
        if not may_fragment(packet) and not is_fragment(packet):
            give_id(pieces.header)
    pieces.whole = packet[0]
    pieces.mtu = mtu
    pieces.done = 0
    pieces.finished = False


cdef inline bint next_piece(Pieces* pieces, Packet* piece) noexcept nogil:
    """Hand out the packet itself if it fits, or else its fragments."""
    if pieces.finished:
        return False
    piece[0] = pieces.whole
    if piece.length <= pieces.mtu:
        pieces.finished = True
    else:
        cut_fragment(pieces, piece)
    return True


cdef void cut_fragment(Pieces* pieces, Packet* piece) noexcept nogil:
    cdef uint32_t left = payload_length(piece) - pieces.done
    cdef uint32_t data = min(left, (pieces.mtu - piece.header_length) // 8 * 8)
    cdef uint32_t field = (load16(pieces.header + IP_FRAGMENT) & ~DONT_FRAGMENT) + pieces.done // 8
    pieces.finished = data == left
    piece.ip += pieces.done
    memcpy(piece.ip, pieces.header, piece.header_length)
    if pieces.done:
        blank_uncopied_options(piece)
    store16(piece.ip + IP_FRAGMENT, field if pieces.finished else field | MORE_FRAGMENTS)
    set_length(piece, piece.header_length + data)
    pieces.done += data


cdef void blank_uncopied_options(Packet* piece) noexcept nogil:
    cdef Cursor options = ip_options(piece)
    cdef Option option
    while next_option(&options, &option):
        if not option.kind & OPTION_COPIED:
            memset(option.start, OPTION_NOP, option.length)
