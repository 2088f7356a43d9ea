# Finds a packet's class: the first rule that matches in every field.
#
# Each field has a table from its value to the set of rules that accept the value. The answer is the
# lowest bit common to the six sets, so a hundred rules cost little more than one.

cdef extern from *:
    int lowest_bit "__builtin_ctzll" (uint64_t bits) nogil

cdef enum:
    MAX_CLASSES = 128
    MAX_RULES = 256
    RULE_WORDS = MAX_RULES >> 6
    NO_PORT = 65536  # the port of a packet that has none; only a rule with no ports accepts it
    FRAGMENT_SLOTS = 256


cpdef enum Policy:
    ALL_MEDIA = 0
    BEST_RATE
    LEAST_LOSS
    LEAST_COST
    # The wire has no code for these. Relays need to know no more than `wire_policy` says.
    LEAST_DELAY
    BONDED
    BONDED_CHEAPEST

cdef enum:
    POLICIES = 7
    MAX_PATHS = 8


# Which paths a class may take. Classes that agree in this wait in one queue.
cdef struct Preference:
    Policy policy
    uint32_t media[MAX_PATHS]  # their tags, and then zeros; all zeros for any
    uint32_t spill_below  # bytes a second


cdef struct Treatment:
    Preference prefers
    Guarantee share
    uint8_t priority
    bint resent
    bint is_granted  # the class is for whole zones, so no mark or port can claim it
    int64_t lifetime_ns  # 0 for no end


cdef Treatment to_treatment(treatment) except *:
    cdef Treatment result
    policy, priority, resent, lifetime_s, media, spill_below_bps, share, is_granted = treatment
    if not 0 <= policy < POLICIES or not 0 <= priority < 8 or resent and not lifetime_s:
        raise ValueError("no such policy or priority, or resending with no end")
    if resent and policy >= BONDED:
        raise ValueError("a bond repairs its own losses")
    if len(media) > MAX_PATHS or not 0 <= share <= 1:
        raise ValueError("too many media, or no such share")
    memset(&result, 0, sizeof(result))
    result.prefers.policy, result.priority, result.resent = policy, priority, resent
    result.prefers.spill_below = min(int(spill_below_bps / 8), 0xffffffff)
    for index, tag in enumerate(sorted(media)):
        result.prefers.media[index] = tag
    result.share.per_mille = round(1000 * share)
    result.lifetime_ns, result.is_granted = int(lifetime_s * NS_PER_S), is_granted
    return result


cdef inline Treatment held_to(const Treatment* treatment, uint8_t priority) noexcept nogil:
    """For a packet whose class is too good for its zone. It must not use up what that class has."""
    cdef Treatment held = treatment[0]
    held.priority = priority
    if not held.is_granted:
        held.share, held.resent = Guarantee(0, 0), False
    return held


cdef struct RuleSet:
    uint64_t words[RULE_WORDS]


cdef inline void add_rule(RuleSet* rules, uint32_t rule) noexcept nogil:
    rules.words[rule // 64] |= <uint64_t>1 << (rule % 64)


cdef inline int first_rule(const RuleSet* rules) noexcept nogil:
    cdef int word
    for word in range(RULE_WORDS):
        if rules.words[word]:
            return 64 * word + lowest_bit(rules.words[word])
    return NOWHERE


cdef struct FirstFragment:
    uint64_t addresses
    uint32_t datagram  # zone, protocol and identification
    uint8_t traffic_class


@cython.final
cdef class Field:
    cdef Ranges table
    cdef RuleSet* sets

    def __cinit__(self, list spans_of_rules):
        cdef uint32_t rule
        spans = [
            (first, last, index)
            for index, accepted in enumerate(spans_of_rules)
            for first, last in accepted or [(0, 0xffffffff)]
        ]
        steps = covering(spans)
        self.sets = <RuleSet*>allocate(len(steps), sizeof(RuleSet))
        for index, (_, rules) in enumerate(steps):
            for rule in rules:
                add_rule(&self.sets[index], rule)
        self.table = Ranges([(start, index) for index, (start, _) in enumerate(steps)])

    def __dealloc__(self):
        free(self.sets)

    cdef inline void narrow(self, RuleSet* rules, uint32_t value) noexcept nogil:
        cdef const RuleSet* accepting = &self.sets[self.table.find(value)]
        cdef int word
        for word in range(RULE_WORDS):
            rules.words[word] &= accepting.words[word]


@cython.final
cdef class Classifier:
    """Built from each class's treatment, and the rules. Class 0 takes what no rule matches."""

    cdef Field dscp, protocol, source, destination, source_port, destination_port
    cdef RuleSet of_zone[ZONE_NUMBERS]
    cdef uint8_t class_of_rule[MAX_RULES]
    cdef Treatment treatments[MAX_CLASSES]
    cdef FirstFragment first_fragments[FRAGMENT_SLOTS]

    def __cinit__(self, list treatments, list rules):
        if not 0 < len(treatments) <= MAX_CLASSES or len(rules) > MAX_RULES:
            raise ValueError("too many classes or rules")
        shares = 0
        for index, treatment in enumerate(treatments):
            self.treatments[index] = to_treatment(treatment)
            if self.treatments[index].share.per_mille:
                shares += 1
                self.treatments[index].share.number = shares
        if shares > MAX_SHARES:
            raise ValueError("too many classes have a share")
        for index, rule in enumerate(rules):
            if not 0 <= rule.traffic_class < len(treatments):
                raise ValueError("a rule names no class")
            self.class_of_rule[index] = rule.traffic_class
            for zone in range(ZONE_NUMBERS):
                if rule.zones is None or zone in rule.zones:
                    add_rule(&self.of_zone[zone], index)
        self.dscp = Field([rule.dscp for rule in rules])
        self.protocol = Field([rule.protocol for rule in rules])
        self.source = Field([rule.source for rule in rules])
        self.destination = Field([rule.destination for rule in rules])
        self.source_port = Field([rule.source_port for rule in rules])
        self.destination_port = Field([rule.destination_port for rule in rules])

    def classify(self, bytearray data):
        """The class of one IP packet."""
        cdef Packet packet
        if parse(&packet, data, len(data), False):
            raise ValueError("not an IPv4 packet")
        return self.class_of(&packet)

    cdef uint8_t class_of(self, const Packet* packet) noexcept nogil:
        cdef uint64_t addresses
        cdef uint32_t datagram
        cdef FirstFragment* first
        if not is_fragment(packet):
            return self.match(packet)

        # Later fragments have no ports, and must travel as their first fragment did.
        addresses = load64(packet.ip + IP_SOURCE)
        datagram = packet.rules.number << 24 | protocol_of(packet) << 16 | load16(packet.ip + IP_ID)
        first = &self.first_fragments[(datagram + fold(addresses)) % FRAGMENT_SLOTS]
        if not fragment_offset(packet):
            first[0] = FirstFragment(addresses, datagram, self.match(packet))
        if first.addresses == addresses and first.datagram == datagram:
            return first.traffic_class
        return self.match(packet)

    cdef uint8_t match(self, const Packet* packet) noexcept nogil:
        cdef uint32_t source_port = NO_PORT, destination_port = NO_PORT, ports
        cdef uint32_t destination = destination_of(packet)
        cdef RuleSet rules = self.of_zone[packet.rules.number]
        cdef int rule
        if read_ports(packet, &ports):
            source_port, destination_port = ports >> 16, ports & 0xffff
        if packet.zone == packet.source_zone:
            destination = as_own(packet.rules, destination)
        self.dscp.narrow(&rules, dscp_of(packet))
        self.protocol.narrow(&rules, protocol_of(packet))
        self.source.narrow(&rules, as_own(packet.rules, source_of(packet)))
        self.destination.narrow(&rules, destination)
        self.source_port.narrow(&rules, source_port)
        self.destination_port.narrow(&rules, destination_port)
        rule = first_rule(&rules)
        return 0 if rule == NOWHERE else self.class_of_rule[rule]
