# How much a packet's source matters. That may depend on the train that the packet is for.

cdef enum:
    RANKS = 256  # the lowest goes first
    UNLISTED = 254
    REMOVED = 255

UNLISTED_RANK, REMOVED_RANK = UNLISTED, REMOVED


# What a packet asks of an outgoing port.
cdef struct Claim:
    uint32_t source
    uint32_t train  # 0 unless the rank is that train's own
    uint32_t length
    uint8_t rank
    uint8_t zone  # its number


@cython.final
cdef class Ranking:
    cdef Ranges sensor_of_source, row_of_train
    cdef bytes owned
    cdef const uint8_t* ranks  # a row for every other receiver, then one for each train
    cdef uint32_t sensor_count

    def __cinit__(self):
        self.set_sensors([], b"")

    def set_sensors(self, list spans, bytes ranks not None):
        """List the sensors' addresses, and a rank for each. It forgets the trains' ranks."""
        if len(ranks) != len(spans):
            raise ValueError("each sensor needs a rank")
        self.sensor_of_source, self.sensor_count = narrowest(spans), len(spans)
        self.set_ranks(ranks, {})

    def set_ranks(self, bytes usual not None, dict of_train not None):
        rows = [usual, *of_train.values()]
        if any([len(row) != self.sensor_count for row in rows]):
            raise ValueError("each sensor needs a rank")
        self.row_of_train = narrowest([(train, train) for train in of_train])
        self.owned = b"".join(rows)
        self.ranks = self.owned

    def rank(self, uint32_t source, uint32_t receiver=0):
        return self.claim(source, receiver, 0).rank

    cdef inline Claim claim(
        self, uint32_t source, uint32_t receiver, uint32_t length
    ) noexcept nogil:
        cdef int32_t sensor = self.sensor_of_source.find(source), row
        cdef uint8_t rank
        if sensor == NOWHERE:
            return Claim(source, 0, length, UNLISTED, MAIN)
        row = self.row_of_train.find(receiver) - NOWHERE
        rank = self.ranks[row * self.sensor_count + sensor]
        return Claim(source, receiver if row else 0, length, rank, MAIN)

    cdef inline Claim claim_of(self, const Packet* packet, uint32_t receiver) noexcept nogil:
        """Sensors are in main, and a device of another zone may have the same address."""
        cdef const ZoneRules* rules = packet.rules
        if rules.number == MAIN:
            return self.claim(source_of(packet), receiver, packet.length)
        return Claim(as_own(rules, source_of(packet)), 0, packet.length, UNLISTED, rules.number)
