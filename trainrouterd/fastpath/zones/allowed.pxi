# What `[[allow]]` lets pass between zones. All addresses here are in their zones' own forms.
#
# A rule lets an asker send to an answerer. A packet is judged twice, maybe in two cars:
#
# - As it leaves its zone, at the port that it entered by. A question must match a rule. An answer
#   must match one the other way round, and its question must have come through this router.
# - As it enters the other zone, at the port that it leaves by. A question is then remembered.
#
# An ICMP error goes by the packet that it quotes, and a later fragment by the first.


# A packet, as far as rules go
cdef struct Remark:
    uint32_t source, destination, ports
    uint8_t protocol
    bint has_ports, may_ask, may_answer
    bint is_error  # the fields are then those of the quoted packet, turned round


cdef bint read_remark(const Packet* packet, Remark* remark) noexcept nogil:
    """False if it may never cross. A source route would lead it on past the allowed address."""
    cdef Cursor transport = read_payload(packet)
    cdef int kind = icmp_type(packet)
    remark[0] = Remark(
        source_of(packet), destination_of(packet), 0, protocol_of(packet), False, True, True, False
    )
    if packet.header_length != IP_HEADER or is_redirect(packet):
        return False
    if is_icmp_error(packet):
        return read_quoted_remark(packet, remark)
    remark.has_ports = read_ports(packet, &remark.ports)
    if kind in (ICMP_ECHO, ICMP_ECHO_REPLY):  # the identifier stands for the asker's port
        skip(&transport, 4)
        remark.ports = read16(&transport) << (16 if kind == ICMP_ECHO else 0)
        remark.may_ask, remark.may_answer = kind == ICMP_ECHO, kind == ICMP_ECHO_REPLY
    elif remark.protocol == TCP:
        skip(&transport, TCP_FLAGS)
        remark.may_answer = read8(&transport) & (TCP_SYN | TCP_ACK) != TCP_SYN
    return is_valid(&transport)


cdef inline bint read_quoted_remark(const Packet* error, Remark* remark) noexcept nogil:
    cdef Cursor icmp = read_payload(error)
    cdef Cursor quote
    cdef Packet quoted
    skip(&icmp, ICMP_HEADER)
    quote = rest_of(&icmp)
    if quote.length < IP_HEADER or peek8(&quote) != IP_PLAIN:
        return False
    quoted = bare_packet(quote.data, quote.length, IP_HEADER)
    if source_of(&quoted) != destination_of(error) or is_icmp_error(&quoted):
        return False
    if quoted.length > IP_HEADER + TCP_FLAGS or protocol_of(&quoted) != TCP:
        if not read_remark(&quoted, remark):
            return False
    else:  # an old router quotes only eight bytes
        remark.has_ports, remark.protocol = read_ports(&quoted, &remark.ports), TCP
    remark.source, remark.destination = destination_of(&quoted), source_of(&quoted)
    remark.ports, remark.is_error = turned(remark.ports), True
    remark.may_ask = remark.may_answer = True
    return True


cdef inline uint32_t turned(uint32_t ports) noexcept nogil:
    return ports << 16 | ports >> 16


cdef inline Topic topic_of(const Remark* remark, bint is_answer, uint8_t zone) noexcept nogil:
    if is_answer:
        return Topic(remark.destination, remark.source, turned(remark.ports), remark.protocol, zone)
    return Topic(remark.source, remark.destination, remark.ports, remark.protocol, zone)


cdef inline Topic fragments_of(const Packet* packet, uint16_t kind, uint8_t zone) noexcept nogil:
    return Topic(
        source_of(packet), destination_of(packet), load16(packet.ip + IP_ID),
        kind | protocol_of(packet), zone,
    )


@cython.final
cdef class Allowed:
    """Built from the rules. `talk` outlasts it, so that a reload ends only what it forbids."""

    cdef Conversations talk
    cdef Field asker, answerer, protocol, port
    cdef RuleSet from_zone[ZONE_NUMBERS]
    cdef RuleSet to_zone[ZONE_NUMBERS]
    cdef uint8_t zone_of_rule[MAX_RULES]

    def __cinit__(self, list rules, Conversations talk not None):
        cdef uint32_t index
        cdef uint8_t one, other
        if len(rules) > MAX_RULES:
            raise ValueError("too many rules")
        for index, rule in enumerate(rules):
            one, other = rule.from_zone, rule.to_zone
            if max(one, other) >= MAX_ZONES or one == other:
                raise ValueError("a rule joins two zones")
            add_rule(&self.from_zone[one], index)
            add_rule(&self.to_zone[other], index)
            self.zone_of_rule[index] = other
        self.talk = talk
        self.asker = Field([rule.source for rule in rules])
        self.answerer = Field([rule.destination for rule in rules])
        self.protocol = Field([rule.protocol for rule in rules])
        self.port = Field([rule.port for rule in rules])

    cdef inline bint may_concern(self, uint8_t zone, uint32_t destination) noexcept nogil:
        cdef RuleSet asking = self.from_zone[zone], answering = self.to_zone[zone]
        self.answerer.narrow(&asking, destination)
        self.asker.narrow(&answering, destination)
        return first_rule(&asking) != NOWHERE or first_rule(&answering) != NOWHERE

    cdef int lets_out(self, uint8_t zone, const Packet* packet, int64_t now_ns) noexcept nogil:
        """The number of the zone that it goes on in."""
        cdef Topic fragments = fragments_of(packet, FRAGMENTS_OUT, zone)
        cdef int into
        if fragment_offset(packet):
            into = self.talk.recall(&fragments, now_ns)
            return zone if into == NOWHERE else into
        into = self.leads_into(zone, packet, now_ns)
        if is_fragment(packet):
            self.talk.remember(&fragments, into, now_ns)
        return into

    cdef int leads_into(self, uint8_t zone, const Packet* packet, int64_t now) noexcept nogil:
        cdef Remark remark
        cdef Topic topic
        cdef int found
        if not read_remark(packet, &remark):
            return zone
        topic = topic_of(&remark, True, zone)
        found = self.talk.recall(&topic, now) if remark.may_answer else NOWHERE
        if found != NOWHERE and self.rule_for(found, zone, &topic, &remark) != NOWHERE:
            return found
        topic = topic_of(&remark, False, zone)
        found = self.rule_for(zone, NOWHERE, &topic, &remark) if remark.may_ask else NOWHERE
        return zone if found == NOWHERE else self.zone_of_rule[found]

    cdef bint lets_in(
        self, uint8_t source_zone, uint8_t zone, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef Topic fragments = fragments_of(packet, FRAGMENTS_IN, zone), topic
        cdef Remark remark
        cdef bint passes
        if fragment_offset(packet):
            return self.talk.recall(&fragments, now_ns) == source_zone
        if not read_remark(packet, &remark):
            return False
        topic = topic_of(&remark, False, zone)
        if remark.may_ask and self.rule_for(source_zone, zone, &topic, &remark) != NOWHERE:
            # Two zones with the same addresses may ask the very same. The first keeps the answers.
            passes = self.talk.recall(&topic, now_ns) in (NOWHERE, source_zone)
            if passes and not remark.is_error:
                self.talk.remember(&topic, source_zone, now_ns)
        else:
            topic = topic_of(&remark, True, source_zone)
            passes = remark.may_answer
            passes = passes and self.rule_for(zone, source_zone, &topic, &remark) != NOWHERE
        if is_fragment(packet):
            self.talk.remember(&fragments, source_zone if passes else zone, now_ns)
        return passes

    cdef int rule_for(
        self, int asking_zone, int answering_zone, const Topic* topic, const Remark* remark
    ) noexcept nogil:
        """The first that matches, or NOWHERE. So may `answering_zone` be, for any."""
        cdef RuleSet rules = self.from_zone[asking_zone]
        cdef int word
        for word in range(RULE_WORDS if answering_zone != NOWHERE else 0):
            rules.words[word] &= self.to_zone[answering_zone].words[word]
        self.asker.narrow(&rules, topic.asker)
        self.answerer.narrow(&rules, topic.answerer)
        self.protocol.narrow(&rules, remark.protocol)
        self.port.narrow(&rules, topic.ports & 0xffff if remark.has_ports else <uint32_t>NO_PORT)
        return first_rule(&rules)
