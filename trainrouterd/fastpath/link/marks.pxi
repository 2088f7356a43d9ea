# Finds the DSCPs that a link's network drops, so that its datagrams can go unmarked.
#
# A mark gets a strike when datagrams with it have been lost, and then one with no mark arrives. An
# outage is therefore one strike, however long. Any arrival of that mark clears them.

cdef enum:
    DSCPS = 64
    MAX_STRIKES = 8
    UNMARKED_S = 600


cdef struct Marks:
    uint64_t missed, refused  # a bit for each DSCP
    int64_t refused_until_ns
    uint8_t strikes[DSCPS]


cdef inline uint8_t passing_mark(Marks* marks, uint8_t dscp, int64_t now_ns) noexcept nogil:
    if marks.refused and now_ns > marks.refused_until_ns:
        marks.refused = 0
    return 0 if marks.refused >> dscp & 1 else dscp


cdef inline bint judge_mark(
    Marks* marks, uint8_t dscp, bint arrived, int64_t sent_ns
) noexcept nogil:
    """Take a datagram's fate. True if a mark is refused from now on."""
    cdef uint64_t bit = <uint64_t>1 << dscp, before = marks.refused
    cdef int each
    if dscp and arrived:
        marks.missed, marks.strikes[dscp] = marks.missed & ~bit, 0
    elif dscp:
        marks.missed |= bit
    elif arrived and marks.missed:
        for each in range(DSCPS):
            marks.strikes[each] += marks.missed >> each & 1
            if marks.strikes[each] == MAX_STRIKES:
                marks.refused, marks.strikes[each] = marks.refused | <uint64_t>1 << each, 0
                marks.refused_until_ns = sent_ns + UNMARKED_S * <int64_t>NS_PER_S
        marks.missed = 0
    return marks.refused != before
