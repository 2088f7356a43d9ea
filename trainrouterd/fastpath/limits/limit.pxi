# Per-source limits for one outgoing port. Each source address that a rule covers has a bucket.
# A `sender` is such an address, with its zone's number in the bits above it.
#
# The table has a fixed size, in sets of eight. A bucket that has refilled holds nothing worth
# keeping, so a new source may take its place. When all eight are in use, the newcomer shares one
# spare bucket with the others of its rule: inventing addresses gains a sender nothing for long,
# and costs no memory.
#
# A set holds only the numbers of its buckets, which lie together. Spread over the whole table, a
# thousand of them would cost each packet a walk of the page tables.

cdef enum:
    SET_BITS = 10
    WAYS = 8
    BUCKETS = WAYS << SET_BITS


cdef struct LimitRule:
    Rate rate
    Tokens spare
    Tally tally


cdef struct Bucket:
    uint64_t sender
    LimitRule* rule
    Tokens tokens
    Tally tally


@cython.final
cdef class Limiter:
    """Built from rules. Where several cover a source, the narrowest applies."""

    cdef list owned
    cdef PyObject* rule_of_source[ZONE_NUMBERS]  # `Ranges`
    cdef LimitRule* rules
    cdef uint32_t rule_count
    cdef Bucket* buckets  # numbered from 1
    cdef uint32_t bucket_count
    cdef uint16_t numbers[BUCKETS]  # 0 in an unused way

    def __cinit__(self, list rules):
        self.rule_count = len(rules)
        self.rules = <LimitRule*>allocate(len(rules), sizeof(LimitRule))
        self.buckets = <Bucket*>allocate(1 + BUCKETS, sizeof(Bucket))
        named = {zone for rule in rules for zone in rule.zones}
        tables_of = {zone: sources_in(rules, zone) for zone in (None, *named)}
        self.use([tables_of.get(zone, tables_of[None]) for zone in range(ZONE_NUMBERS)])
        for index, rule in enumerate(rules):
            self.rules[index].rate = Rate(rule.per_s, rule.burst, rule.in_bits)

    def __dealloc__(self):
        free(self.rules)
        free(self.buckets)

    cdef use(self, list by_zone):
        self.owned = by_zone
        for zone, table in enumerate(by_zone):
            self.rule_of_source[zone] = <PyObject*>table

    def offer(self, uint64_t sender, uint32_t length, int64_t now_ns):
        """Charge one packet to its source, and say whether it passes."""
        if sender >> 32 >= ZONE_NUMBERS:
            raise ValueError("no such zone")
        return self.allows(sender, length, now_ns)

    def rule_tallies(self, int64_t now_ns):
        return [read_tally(&self.rules[index].tally, now_ns) for index in range(self.rule_count)]

    def source_tallies(self, int64_t now_ns):
        """(rule, sender, tally) for each sender that has a bucket."""
        cdef Bucket* bucket
        found = []
        for number in range(1, self.bucket_count + 1):
            bucket = &self.buckets[number]
            tally = read_tally(&bucket.tally, now_ns)
            found.append((bucket.rule - self.rules, bucket.sender, tally))
        return sorted(found)

    cdef bint allows(self, uint64_t sender, uint32_t length, int64_t now_ns) noexcept nogil:
        cdef LimitRule* rule
        cdef Bucket* bucket = self.find(sender)
        cdef int32_t index
        cdef double cost
        cdef bint passes
        if bucket != NULL:
            rule = bucket.rule
        else:
            index = (<Ranges>self.rule_of_source[sender >> 32]).find(<uint32_t>sender)
            if index == NOWHERE:
                return True
            rule = &self.rules[index]
            bucket = self.claim(sender, rule, now_ns)

        cost = 8 * length if rule.rate.in_bits else 1
        passes = take_tokens(
            &rule.spare if bucket == NULL else &bucket.tokens, &rule.rate, cost, now_ns
        )
        record(&rule.tally, cost, passes, now_ns)
        if bucket != NULL:
            record(&bucket.tally, cost, passes, now_ns)
        return passes

    cdef bint would_allow(self, uint64_t sender, uint32_t length, int64_t now_ns) noexcept with gil:
        """What `allows` says on a copy."""
        cdef Limiter copy = Limiter([])
        cdef LimitRule* rules = <LimitRule*>allocate(self.rule_count, sizeof(LimitRule))
        cdef uint32_t number
        free(copy.rules)
        copy.rules, copy.rule_count = rules, self.rule_count
        copy.bucket_count = self.bucket_count
        copy.use(self.owned)
        memcpy(rules, self.rules, self.rule_count * sizeof(LimitRule))
        memcpy(copy.numbers, self.numbers, sizeof(self.numbers))
        for number in range(1, self.bucket_count + 1):
            copy.buckets[number] = self.buckets[number]
            copy.buckets[number].rule = rules + (self.buckets[number].rule - self.rules)
        return copy.allows(sender, length, now_ns)

    cdef inline bint admits(self, const Claim* claim, int64_t now_ns) noexcept nogil:
        cdef uint64_t sender = <uint64_t>claim.zone << 32 | claim.source
        if trace != NULL:
            return self.would_allow(sender, claim.length, now_ns)
        return self.allows(sender, claim.length, now_ns)

    cdef inline uint16_t* set_of(self, uint64_t sender) noexcept nogil:
        cdef uint32_t folded = <uint32_t>sender + <uint32_t>(sender >> 32 << 24)
        cdef uint32_t mixed = folded * <uint32_t>0x9e3779b1U  # Fibonacci hashing
        return &self.numbers[WAYS * (mixed >> (32 - SET_BITS))]

    cdef inline Bucket* find(self, uint64_t sender) noexcept nogil:
        cdef uint16_t* ways = self.set_of(sender)
        cdef int way
        for way in range(WAYS):
            if not ways[way]:
                break
            if self.buckets[ways[way]].sender == sender:
                return &self.buckets[ways[way]]
        return NULL

    cdef Bucket* claim(self, uint64_t sender, LimitRule* rule, int64_t now_ns) noexcept nogil:
        cdef uint16_t* ways = self.set_of(sender)
        cdef Bucket* vacant = NULL
        cdef Bucket* bucket
        cdef int way
        for way in range(WAYS):
            if not ways[way]:
                self.bucket_count += 1
                ways[way] = self.bucket_count
                vacant = &self.buckets[self.bucket_count]
                break
            bucket = &self.buckets[ways[way]]
            if not still_spent(&bucket.tokens, &bucket.rule.rate, now_ns):
                vacant = bucket
        if vacant != NULL:
            memset(vacant, 0, sizeof(Bucket))
            vacant.sender = sender
            vacant.rule = rule
        return vacant


cdef Ranges sources_in(list rules, zone):
    """A rule for other zones gets a span with nothing in it."""
    return narrowest(
        [rule.sources if not rule.zones or zone in rule.zones else (1, 0) for rule in rules]
    )
