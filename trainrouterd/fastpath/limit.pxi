# Per-source limits for one outgoing port. Each source address that a rule covers has a bucket.
#
# The table has a fixed size, in sets of eight. A bucket that has refilled holds nothing worth
# keeping, so a new source may take its place. When all eight are in use, the newcomer shares one
# spare bucket with the others of its rule: inventing addresses gains a sender nothing for long,
# and costs no memory.

cdef enum:
    SET_BITS = 10
    WAYS = 8
    BUCKETS = WAYS << SET_BITS


cdef struct LimitRule:
    Rate rate
    Tokens spare
    Tally tally


cdef struct Bucket:
    uint32_t source
    LimitRule* rule  # NULL while the bucket is unused
    Tokens tokens
    Tally tally


@cython.final
cdef class Limiter:
    """Built from rules. Where several cover a source, the narrowest applies."""

    cdef Ranges rule_of_source
    cdef LimitRule* rules
    cdef uint32_t rule_count
    cdef Bucket* buckets

    def __cinit__(self, list rules):
        self.rule_count = len(rules)
        self.rules = <LimitRule*>allocate(len(rules), sizeof(LimitRule))
        self.buckets = <Bucket*>allocate(BUCKETS, sizeof(Bucket))
        self.rule_of_source = narrowest([rule.sources for rule in rules])
        for index, rule in enumerate(rules):
            self.rules[index].rate = Rate(rule.per_s, rule.burst, rule.in_bits)

    def __dealloc__(self):
        free(self.rules)
        free(self.buckets)

    def offer(self, uint32_t source, uint32_t length, int64_t now_ns):
        """Charge one packet to its source, and say whether it passes."""
        return self.allows(source, length, now_ns)

    def rule_tallies(self, int64_t now_ns):
        return [read_tally(&self.rules[index].tally, now_ns) for index in range(self.rule_count)]

    def source_tallies(self, int64_t now_ns):
        """(rule, source, tally) for each source that has a bucket."""
        cdef Bucket* bucket
        found = []
        for index in range(BUCKETS):
            bucket = &self.buckets[index]
            if bucket.rule != NULL:
                tally = read_tally(&bucket.tally, now_ns)
                found.append((bucket.rule - self.rules, bucket.source, tally))
        return sorted(found)

    cdef bint allows(self, uint32_t source, uint32_t length, int64_t now_ns) noexcept nogil:
        cdef LimitRule* rule
        cdef Bucket* bucket = self.find(source)
        cdef int32_t index
        cdef double cost
        cdef bint passes
        if bucket != NULL:
            rule = bucket.rule
        else:
            index = self.rule_of_source.find(source)
            if index == NOWHERE:
                return True
            rule = &self.rules[index]
            bucket = self.claim(source, rule, now_ns)

        cost = 8 * length if rule.rate.in_bits else 1
        passes = take_tokens(
            &rule.spare if bucket == NULL else &bucket.tokens, &rule.rate, cost, now_ns
        )
        record(&rule.tally, cost, passes, now_ns)
        if bucket != NULL:
            record(&bucket.tally, cost, passes, now_ns)
        return passes

    cdef inline Bucket* set_of(self, uint32_t source) noexcept nogil:
        cdef uint32_t mixed = source * <uint32_t>0x9e3779b1U  # Fibonacci hashing
        return self.buckets + WAYS * (mixed >> (32 - SET_BITS))

    cdef inline Bucket* find(self, uint32_t source) noexcept nogil:
        cdef Bucket* ways = self.set_of(source)
        cdef int way
        for way in range(WAYS):
            if ways[way].rule == NULL:
                break
            if ways[way].source == source:
                return &ways[way]
        return NULL

    cdef Bucket* claim(self, uint32_t source, LimitRule* rule, int64_t now_ns) noexcept nogil:
        cdef Bucket* ways = self.set_of(source)
        cdef Bucket* vacant = NULL
        cdef int way
        for way in range(WAYS):
            if ways[way].rule == NULL:
                vacant = &ways[way]
                break
            if not still_spent(&ways[way].tokens, &ways[way].rule.rate, now_ns):
                vacant = &ways[way]
        if vacant != NULL:
            memset(vacant, 0, sizeof(Bucket))
            vacant.source = source
            vacant.rule = rule
        return vacant
