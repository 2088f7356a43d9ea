# Remembers who has asked what, so that the answers can be told from other packets.
#
# The table has a fixed size, in sets of eight. When a set is full, a newcomer takes the place of
# its own asker's oldest, if there is one. So a host that floods it takes one place in each set.

cdef enum:
    CONVERSATION_SET_BITS = 12
    CONVERSATION_WAYS = 8

    # What is remembered, beside a flow of an IP protocol
    NAME_QUERY = 0x100
    FRAGMENTS_OUT = 0x200
    FRAGMENTS_IN = 0x300

    # Seconds for which it is, after its last packet
    TCP_LIFE_S = 7440  # RFC 5382
    OTHER_LIFE_S = 120  # RFC 4787
    FRAGMENTS_LIFE_S = 2


cdef struct Topic:
    uint32_t asker, answerer
    uint32_t ports  # the asker's is the upper half
    uint16_t kind  # an IP protocol, perhaps with one of the above
    uint16_t zone  # the number of the one by whose port it is looked up


cdef struct Conversation:
    Topic topic
    int64_t used_ns  # 0 while it is vacant
    uint8_t other_zone


@cython.final
cdef class Conversations:
    cdef Conversation* table
    cdef uint64_t seed

    def __cinit__(self):
        self.seed = random_bits()
        self.table = <Conversation*>allocate(
            CONVERSATION_WAYS << CONVERSATION_SET_BITS, sizeof(Conversation)
        )

    def __dealloc__(self):
        free(self.table)

    cdef inline Conversation* set_of(self, const Topic* topic) noexcept nogil:
        cdef uint64_t ends = <uint64_t>topic.asker << 32 | topic.answerer
        cdef uint64_t rest = <uint64_t>topic.ports << 32 | topic.kind << 16 | topic.zone
        cdef uint64_t mixed = mix(mix(ends ^ self.seed) + rest)
        return self.table + CONVERSATION_WAYS * (mixed >> (64 - CONVERSATION_SET_BITS))

    cdef int recall(self, const Topic* topic, int64_t now_ns) noexcept nogil:
        """Its other zone, or NOWHERE. This keeps it alive."""
        cdef Conversation* ways = self.set_of(topic)
        cdef int way
        for way in range(CONVERSATION_WAYS):
            if is_going_on(&ways[way], now_ns):
                if not memcmp(&ways[way].topic, topic, sizeof(Topic)):
                    ways[way].used_ns = now_ns if trace == NULL else ways[way].used_ns
                    return ways[way].other_zone
        return NOWHERE

    cdef void remember(self, const Topic* topic, uint8_t other_zone, int64_t now) noexcept nogil:
        cdef Conversation* ways = self.set_of(topic)
        cdef Conversation* place = ways
        cdef int way
        if trace != NULL:
            return
        for way in range(CONVERSATION_WAYS):
            if not memcmp(&ways[way].topic, topic, sizeof(Topic)):
                place = &ways[way]
                break
            if worth(&ways[way], topic.asker, now) < worth(place, topic.asker, now):
                place = &ways[way]
        place[0] = Conversation(topic[0], now, other_zone)


cdef inline bint is_going_on(const Conversation* each, int64_t now_ns) noexcept nogil:
    cdef int64_t life_s = TCP_LIFE_S if each.topic.kind == TCP else OTHER_LIFE_S
    if each.topic.kind >= FRAGMENTS_OUT:
        life_s = FRAGMENTS_LIFE_S
    return each.used_ns and now_ns < each.used_ns + life_s * NS_PER_S


cdef inline int64_t worth(const Conversation* each, uint32_t asker, int64_t now_ns) noexcept nogil:
    """The least gives up its place."""
    if not is_going_on(each, now_ns):
        return 0
    return each.used_ns + (0 if each.topic.asker == asker else now_ns)
