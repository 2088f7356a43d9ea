# What every stage may ask about a packet's zone. zones/zone.pxi has the zone's port and addresses.
#
# On the wire a zone goes by a tag, and in this router's tables by a number. Both are 0 for main.

cdef enum:
    MAIN = 0
    MAX_ZONES = 17  # with main
    UNKNOWN_ZONE = MAX_ZONES  # the number of every zone that this router only passes on
    ZONE_NUMBERS = MAX_ZONES + 1
    ZONE_NAME_BYTES = 64
    WORST_PRIORITY = 7

UNKNOWN_ZONE_NUMBER = UNKNOWN_ZONE


cdef struct ZoneRules:
    uint32_t tag
    uint8_t number, best_priority, coupled_priority
    uint8_t is_for_guests, ends_at_couplings, ends_on_board
    # Between routers, the zone's own address `own + n` is written `shared + n`, for n below `size`.
    uint32_t own, shared, size
    uint32_t name_length
    uint8_t name[ZONE_NAME_BYTES]


cdef ZoneRules NO_RULES, UNKNOWN_RULES
UNKNOWN_RULES.number, UNKNOWN_RULES.coupled_priority = UNKNOWN_ZONE, WORST_PRIORITY
UNKNOWN_RULES.name[0], UNKNOWN_RULES.name_length = ord("?"), 1


cdef inline uint32_t as_own(const ZoneRules* rules, uint32_t address) noexcept nogil:
    """As the zone's devices know it, which is how classes and limits name it."""
    return address - rules.shared + rules.own if address - rules.shared < rules.size else address
