# Copies of the packets that pass a port, as pcapng's enhanced packet blocks, for Python to fetch.

cdef enum:
    CAPTURE_BYTES = 1 << 22
    ENHANCED_PACKET = 6
    BLOCK_HEAD = 28
    BLOCK_TAIL = 16
    OPTION_COMMENT = 1
    OPTION_FLAGS = 2
    INBOUND = 1
    OUTBOUND = 2
    COMMENT_OPENING = 5

cdef const uint8_t* ZONE_COMMENT = b"zone "


@cython.final
cdef class Capture:
    """With a zone's tag, it takes only that zone's packets."""

    cdef bint is_of_one_zone
    cdef uint32_t zone
    cdef uint8_t* blocks
    cdef uint32_t used
    cdef readonly uint64_t missed

    def __cinit__(self, zone=None):
        self.is_of_one_zone, self.zone = zone is not None, zone or MAIN
        self.blocks = <uint8_t*>allocate(CAPTURE_BYTES, 1)

    def __dealloc__(self):
        free(self.blocks)

    def take(self):
        data, self.used = self.blocks[:self.used], 0
        return data

    cdef void add(self, uint32_t interface, uint32_t way, const Packet* packet) noexcept nogil:
        cdef const ZoneRules* rules = packet.rules
        cdef uint32_t comment = COMMENT_OPENING + rules.name_length if rules.number != MAIN else 0
        cdef uint32_t options = BLOCK_HEAD + padded(packet.length)
        cdef uint32_t size = options + (4 + padded(comment) if comment else 0) + BLOCK_TAIL
        cdef uint32_t* head = <uint32_t*>(self.blocks + self.used)
        cdef uint32_t* tail
        cdef uint64_t now_us
        cdef Packet copy
        cdef uint8_t* at = <uint8_t*>head + options
        if self.is_of_one_zone and self.zone not in (packet.zone, packet.source_zone):
            return
        if self.used + size > CAPTURE_BYTES:
            self.missed += 1
            return
        now_us = wall_clock_ns() // 1000
        memset(head, 0, size)
        head[0], head[1], head[2] = ENHANCED_PACKET, size, interface
        head[3], head[4] = <uint32_t>(now_us >> 32), <uint32_t>now_us
        head[5] = head[6] = packet.length
        copy_packet(&copy, <uint8_t*>head + BLOCK_HEAD, packet)
        finish_checksum(&copy)
        if comment:
            (<uint16_t*>at)[0], (<uint16_t*>at)[1] = OPTION_COMMENT, comment
            at = put_bytes(at + 4, ZONE_COMMENT, COMMENT_OPENING)
            put_bytes(at, rules.name, rules.name_length)
        tail = <uint32_t*>(<uint8_t*>head + size - BLOCK_TAIL)
        (<uint16_t*>tail)[0], (<uint16_t*>tail)[1] = OPTION_FLAGS, sizeof(uint32_t)
        tail[1], tail[3] = way, size
        self.used += size


cdef inline uint32_t padded(uint32_t length) noexcept nogil:
    return (length + 3) & ~3U
