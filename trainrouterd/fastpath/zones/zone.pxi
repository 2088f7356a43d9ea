# One zone in this router: its port, and its addresses.
#
# Each address has two forms. The zone's devices use its own, such as 192.168.2.10. Routers use the
# shared one: 10.64.2.10 on board, as for main, and the general address on the ground. So couplings
# and blocks treat all zones alike, and only the zone's port needs to know its network.

cdef enum:
    MAX_NAME_SERVERS = 4


cdef struct ZoneCounts:
    uint64_t packets_in, bytes_in, packets_out, bytes_out, refused


cdef inline void count_in(ZoneCounts* counts, const Packet* packet) noexcept nogil:
    counts.packets_in, counts.bytes_in = counts.packets_in + 1, counts.bytes_in + packet.length


cdef inline void count_out(ZoneCounts* counts, const Packet* packet) noexcept nogil:
    counts.packets_out, counts.bytes_out = counts.packets_out + 1, counts.bytes_out + packet.length


@cython.final
cdef class Zone:
    """`Pipeline.add_zone` makes one."""

    cdef ZoneTable table
    cdef ZoneRules* rules
    cdef readonly LocalPort port  # None if it has none in this router
    cdef TapPort tap  # the port again, unless the kernel is the gateway
    cdef Mapping inward, outward  # to the shared form, and back
    cdef uint32_t gateway  # our address, in the zone's own form; 0 if the kernel has it
    cdef uint32_t lan, lan_size
    cdef readonly ZoneHosts hosts  # None unless its network is the whole formation's
    cdef uint32_t name_servers[MAX_NAME_SERVERS]  # then zeros
    cdef readonly ZoneCounts counts

    def __cinit__(self, ZoneTable table not None, uint32_t number, layout, LocalPort port):
        cdef bytes name = layout.name.encode()
        if number >= MAX_ZONES or len(name) > ZONE_NAME_BYTES or bool(layout.tag) != bool(number):
            raise ValueError("too many zones, too long a name, or no tag")
        self.table, self.rules, self.port = table, &table.rules[number], port
        self.tap = port if isinstance(port, TapPort) else None
        self.rules.tag, self.rules.number, self.gateway = layout.tag, number, layout.gateway
        self.rules.is_for_guests, self.rules.name_length = layout.is_for_guests, len(name)
        memcpy(self.rules.name, <const char*>name, len(name))
        self.lan, self.lan_size = layout.lan[0], layout.lan[1] - layout.lan[0] + 1
        own, shared, size = layout.translation
        self.rules.own, self.rules.shared, self.rules.size = own, shared, size
        self.inward, self.outward = moving(own, shared, size), moving(shared, own, size)
        self.hosts = ZoneHosts(size) if layout.is_formations else None
        table.count = max(table.count, number + 1)

    @property
    def number(self):
        return self.rules.number

    def set_limits(self, uint8_t best_priority, uint8_t coupled_priority, bint crosses_couplings):
        if max(best_priority, coupled_priority) > WORST_PRIORITY:
            raise ValueError("no such priority")
        self.rules.best_priority, self.rules.coupled_priority = best_priority, coupled_priority
        self.rules.ends_at_couplings = not crosses_couplings

    def set_name_servers(self, list addresses):
        if len(addresses) > MAX_NAME_SERVERS:
            raise ValueError("too many name servers")
        for index in range(MAX_NAME_SERVERS):
            self.name_servers[index] = addresses[index] if index < len(addresses) else 0

    @property
    def ends_on_board(self):
        """Whether the ground router is known to have no port for it."""
        return bool(self.rules.ends_on_board)

    @ends_on_board.setter
    def ends_on_board(self, bint ends):
        self.rules.ends_on_board = ends

    cdef inline void take_in(self, Packet* packet) noexcept nogil:
        """A packet's zone comes from the port that it entered by, and from nothing else."""
        packet.zone = packet.source_zone = self.rules.tag
        packet.rules, packet.best_priority = self.rules, self.rules.best_priority

    cdef inline bint is_on_lan(self, uint32_t own_address) noexcept nogil:
        return own_address - self.lan < self.lan_size

    cdef inline uint32_t as_shared(self, uint32_t own_address) noexcept nogil:
        cdef uint32_t offset = own_address - self.rules.own
        return self.rules.shared + offset if offset < self.rules.size else own_address

    cdef inline Drop refuses(self, Drop reason) noexcept nogil:
        self.counts.refused += trace == NULL
        return reason


cdef Mapping moving(int64_t old, int64_t new, int64_t size):
    """With a size of 0, it changes nothing."""
    return Mapping(
        host_bits=0, first=old, last=old + size - 1, sign=1, add=new - old, lowest=0,
        highest=0xffffffff,
    )


@cython.final
cdef class Zones:
    cdef ZoneTable table
    cdef list owned
    cdef PyObject* by_number[ZONE_NUMBERS]

    def __cinit__(self, ZoneTable table not None):
        self.table, self.owned = table, []

    cdef Zone add(self, layout, LocalPort port):
        cdef Zone zone = Zone(self.table, len(self.owned), layout, port)
        self.by_number[zone.rules.number] = <PyObject*>zone
        self.owned.append(zone)
        return zone

    cdef inline PyObject* find(self, uint32_t tag) noexcept nogil:
        """NULL for a zone that this router only passes on."""
        return self.by_number[self.table.find(tag).number]
