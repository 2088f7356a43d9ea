# Copies of the packets that pass a port, as pcapng's enhanced packet blocks, for Python to fetch.

cdef enum:
    CAPTURE_BYTES = 1 << 22
    ENHANCED_PACKET = 6
    BLOCK_HEAD = 28
    BLOCK_TAIL = 16
    OPTION_FLAGS = 2
    INBOUND = 1
    OUTBOUND = 2


@cython.final
cdef class Capture:
    cdef uint8_t* blocks
    cdef uint32_t used
    cdef readonly uint64_t missed

    def __cinit__(self):
        self.blocks = <uint8_t*>allocate(CAPTURE_BYTES, 1)

    def __dealloc__(self):
        free(self.blocks)

    def take(self):
        data, self.used = self.blocks[:self.used], 0
        return data

    cdef void add(self, uint32_t interface, uint32_t way, const Packet* packet) noexcept nogil:
        cdef uint32_t size = BLOCK_HEAD + ((packet.length + 3) & ~3U) + BLOCK_TAIL
        cdef uint32_t* head = <uint32_t*>(self.blocks + self.used)
        cdef uint32_t* tail
        cdef uint64_t now_us
        cdef Packet copy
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
        tail = <uint32_t*>(<uint8_t*>head + size - BLOCK_TAIL)
        (<uint16_t*>tail)[0], (<uint16_t*>tail)[1] = OPTION_FLAGS, sizeof(uint32_t)
        tail[1], tail[3] = way, size
        self.used += size
