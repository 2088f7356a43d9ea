# The header of TRDP's process data (IEC 61375-2-3), as TCNopen's PD_HEADER_T lays it out.

cdef enum:
    TRDP_PORT = 17224
    TRDP_HEADER = 40
    TRDP_CHECKED = 36  # the bytes that its checksum covers
    TRDP_PULL_REQUEST = 0x5072  # "Pr"


# Where these lie in the packet
cdef struct TrdpPull:
    uint8_t* header
    uint8_t* reply_address
    uint8_t* checksum


cdef inline bint read_trdp_pull(const Packet* packet, TrdpPull* pull) noexcept nogil:
    """Whether it holds a request's whole header. One with a wrong checksum does not count."""
    cdef Cursor udp = read_payload(packet)
    cdef uint32_t major_version, kind
    skip(&udp, 2)  # the source port
    if protocol_of(packet) != UDP or read16(&udp) != TRDP_PORT or fragment_offset(packet):
        return False
    skip(&udp, UDP_HEADER - PORTS)
    pull.header = read_bytes(&udp, 4)  # it opens with a sequence counter
    major_version = read8(&udp)
    skip(&udp, 1)  # the minor version
    kind = read16(&udp)
    skip(&udp, 24)  # two ComIds, two topography counters, the data's length and a reserved word
    pull.reply_address = read_bytes(&udp, ADDRESS_LENGTH)
    pull.checksum = read_bytes(&udp, 4)
    return (
        is_valid(&udp)
        and major_version == 1
        and kind == TRDP_PULL_REQUEST
        and load32(pull.checksum) == trdp_checksum(pull.header)
    )


cdef uint32_t trdp_checksum(const uint8_t* header) noexcept nogil:
    """Ethernet's CRC-32, as `load32` reads it: unlike the other fields, it is little-endian."""
    cdef uint32_t crc = 0xffffffffU
    cdef int at, _bit
    for at in range(TRDP_CHECKED):
        crc ^= header[at]
        for _bit in range(8):
            crc = crc >> 1 ^ (0xedb88320U if crc & 1 else 0)
    crc = ~crc
    return crc << 24 | (crc & 0xff00) << 8 | crc >> 8 & 0xff00 | crc >> 24
