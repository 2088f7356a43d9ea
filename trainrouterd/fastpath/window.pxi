# Which numbers have been seen. It refuses replays on a link and duplicates at the destination.
#
# "Highest seen" alone would throw away the slow medium's copy, which is the one that is needed
# when the fast medium lost it. The bitmap is a ring of words (RFC 6479): one more than the span
# needs, because the newest word is only partly used.

cdef enum:
    WINDOW_SPAN = 65536
    WINDOW_WORDS = (WINDOW_SPAN >> 6) + 1


cdef struct Window:
    uint64_t highest
    uint64_t seen[WINDOW_WORDS]


cdef inline Drop admit(Window* window, uint64_t number) noexcept nogil:
    cdef uint64_t word = number // 64, newest = window.highest // 64, step
    cdef uint64_t bit = <uint64_t>1 << (number % 64)
    if number > window.highest:
        for step in range(min(word - newest, <uint64_t>WINDOW_WORDS)):
            window.seen[(word - step) % WINDOW_WORDS] = 0
        window.highest = number
    elif window.highest - number >= WINDOW_SPAN:
        return TOO_OLD
    if window.seen[word % WINDOW_WORDS] & bit:
        return DUPLICATE
    window.seen[word % WINDOW_WORDS] |= bit
    return PASS


def admit_numbers(numbers):
    """What a new window says to each of these numbers in turn."""
    cdef Window window
    memset(&window, 0, sizeof(window))
    return [Drop(admit(&window, number)) for number in numbers]
