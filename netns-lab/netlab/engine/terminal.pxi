# A terminal: it hands each packet to the flow that has its port. A flow has one port at both ends.

cdef enum:
    MAX_STRAYS = 10
    MAX_UNFINISHED = 1000


@cython.final
cdef class Terminal(Node):
    """`strays` are the first few packets that were for no flow of this terminal's."""

    cdef readonly uint32_t address
    cdef Node gateway
    cdef readonly dict flows
    cdef readonly list strays
    cdef dict unfinished
    cdef uint16_t last_id

    def __init__(self, Clock clock not None, uint32_t address, Node gateway not None):
        self.clock, self.address, self.gateway = clock, address, gateway
        self.flows, self.strays, self.unfinished = {}, [], {}

    cdef inline bytes new_packet(self, Heading* heading, uint32_t length):
        self.last_id += 1
        heading.source, heading.identification = self.address, self.last_id
        return new_packet(heading, length)

    cpdef take(self, bytes packet):
        cdef Node flow
        if is_fragment(start_of(packet)):
            packet = self.whole(packet)
        if packet is None or start_of(packet)[IP_PROTOCOL] not in (TCP, UDP):
            return
        flow = self.flows.get(load16(start_of(packet) + DESTINATION_PORT))
        if flow is not None:
            flow.take(packet)
        elif len(self.strays) < MAX_STRAYS:
            self.strays.append(packet)

    cdef bytes whole(self, bytes fragment):
        cdef uint32_t field = load16(start_of(fragment) + IP_FRAGMENT), covered = 0
        key = fragment[IP_SOURCE:IP_DESTINATION], fragment[IP_ID:IP_FRAGMENT]
        if len(self.unfinished) == MAX_UNFINISHED:
            del self.unfinished[next(iter(self.unfinished))]
        parts = self.unfinished.setdefault(key, {})
        parts[8 * (field & FRAGMENT_OFFSET)] = fragment
        for offset in sorted(parts):
            if offset != covered:
                return None
            covered += len(parts[offset]) - IP_HEADER
        if load16(start_of(parts[offset]) + IP_FRAGMENT) & MORE_FRAGMENTS:
            return None
        del self.unfinished[key]
        return parts[0][:IP_HEADER] + b"".join([parts[at][IP_HEADER:] for at in sorted(parts)])
