# Numbers in network byte order, at a place that is known to exist.
#
# Each `put` writes a field, and returns where the next begins. Its caller has reserved the room.


cdef inline uint32_t load16(const uint8_t* at) noexcept nogil:
    return <uint32_t>at[0] << 8 | at[1]


cdef inline uint32_t load32(const uint8_t* at) noexcept nogil:
    return load16(at) << 16 | load16(at + 2)


cdef inline uint64_t load64(const uint8_t* at) noexcept nogil:
    return <uint64_t>load32(at) << 32 | load32(at + 4)


cdef inline void store16(uint8_t* at, uint32_t value) noexcept nogil:
    at[0] = <uint8_t>(value >> 8)
    at[1] = <uint8_t>value


cdef inline void store32(uint8_t* at, uint32_t value) noexcept nogil:
    store16(at, value >> 16)
    store16(at + 2, value)


cdef inline void store64(uint8_t* at, uint64_t value) noexcept nogil:
    store32(at, <uint32_t>(value >> 32))
    store32(at + 4, <uint32_t>value)


cdef inline uint8_t* put8(uint8_t* at, uint8_t value) noexcept nogil:
    at[0] = value
    return at + 1


cdef inline uint8_t* put16(uint8_t* at, uint32_t value) noexcept nogil:
    store16(at, value)
    return at + 2


cdef inline uint8_t* put32(uint8_t* at, uint32_t value) noexcept nogil:
    store32(at, value)
    return at + 4


cdef inline uint8_t* put64(uint8_t* at, uint64_t value) noexcept nogil:
    store64(at, value)
    return at + 8


cdef inline uint8_t* put_bytes(uint8_t* at, const void* data, size_t length) noexcept nogil:
    memcpy(at, data, length)
    return at + length
