# Reads bytes from the network field by field, and never past their end.
#
# - A read that does not fit gives 0 or NULL, and makes the cursor invalid for good. So a parser
#   reads all its fields, and asks `is_valid` once, before it acts on any of them.
# - Make one read in each statement. C may evaluate the parts of an expression in any order.
# - Keep a cursor in a local variable, and pass it only to inline functions. The compiler then knows
#   each field's offset, and the cursor costs no more than a check of the length.

cdef struct Cursor:
    uint8_t* data
    size_t length
    size_t offset  # of the next field; beyond `length` once a read has failed


cdef inline Cursor cursor_over(uint8_t* data, size_t length) noexcept nogil:
    return Cursor(data, length, 0)


cdef inline bint is_valid(const Cursor* cursor) noexcept nogil:
    return cursor.offset <= cursor.length


cdef inline size_t bytes_left(const Cursor* cursor) noexcept nogil:
    return cursor.length - cursor.offset if is_valid(cursor) else 0


cdef inline bint skip(Cursor* cursor, size_t count) noexcept nogil:
    """Whether there were that many bytes."""
    cursor.offset += count
    return is_valid(cursor)


cdef inline uint8_t* read_bytes(Cursor* cursor, size_t count) noexcept nogil:
    """Where they lie, for a caller that copies them, or changes them in place."""
    cdef size_t start = cursor.offset
    return cursor.data + start if skip(cursor, count) else NULL


cdef inline uint8_t read8(Cursor* cursor) noexcept nogil:
    cdef size_t start = cursor.offset
    return cursor.data[start] if skip(cursor, 1) else 0


cdef inline uint32_t read16(Cursor* cursor) noexcept nogil:
    cdef size_t start = cursor.offset
    return load16(cursor.data + start) if skip(cursor, 2) else 0


cdef inline uint32_t read32(Cursor* cursor) noexcept nogil:
    cdef size_t start = cursor.offset
    return load32(cursor.data + start) if skip(cursor, 4) else 0


cdef inline uint64_t read64(Cursor* cursor) noexcept nogil:
    cdef size_t start = cursor.offset
    return load64(cursor.data + start) if skip(cursor, 8) else 0


cdef inline uint8_t peek8(const Cursor* cursor) noexcept nogil:
    """The next byte, which stays unread. 0 if there is none."""
    return cursor.data[cursor.offset] if cursor.offset < cursor.length else 0


cdef inline Cursor read_part(Cursor* cursor, size_t count) noexcept nogil:
    """A cursor over the next bytes. It is empty if there are too few."""
    cdef size_t start = cursor.offset
    if skip(cursor, count):
        return cursor_over(cursor.data + start, count)
    return cursor_over(cursor.data, 0)


cdef inline Cursor rest_of(const Cursor* cursor) noexcept nogil:
    """A cursor over all that is unread. It is empty if this one is invalid."""
    if is_valid(cursor):
        return cursor_over(cursor.data + cursor.offset, cursor.length - cursor.offset)
    return cursor_over(cursor.data, 0)
