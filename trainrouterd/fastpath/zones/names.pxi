# Takes a zone's DNS packets to the daemon's name server, and nothing else to the box.
#
# The kernel has none of a zone's addresses, since two zones may have the same. It has one TUN for
# all zones, on which it is 240.0.0.1 and sees stand-ins: 240.X.slot, where X holds the zone's
# number, and the slot stands for a client.
#
# X may also say that the stand-in is one of the zone's name servers. The daemon then asks that
# server in the client's name, inside the zone, so that no query travels in main.

cdef enum:
    DNS_PORT = 53
    CLIENT_SLOTS = 1 << 16
    SERVER_SHIFT = 5  # in X, above the zone's number

cdef uint32_t STAND_INS = 240U << 24
cdef uint32_t NAME_SERVICE = STAND_INS | 1

NAME_SERVICE_ADDRESS = NAME_SERVICE


def zone_of_stand_in(uint32_t address):
    return address >> 16 & (1 << SERVER_SHIFT) - 1


def stand_in_for_server(uint32_t client, uint32_t index):
    """Where to send a query that is asked for that stand-in, for the zone's nth name server."""
    return client | (1 + index) << (16 + SERVER_SHIFT)


@cython.final
cdef class NameService:
    cdef readonly LocalPort port
    cdef Conversations talk
    cdef uint32_t* clients  # their own addresses, by zone and slot

    def __cinit__(self, LocalPort port not None, Conversations talk not None):
        self.port, self.talk = port, talk
        self.clients = <uint32_t*>allocate(MAX_ZONES * CLIENT_SLOTS, sizeof(uint32_t))

    def __dealloc__(self):
        free(self.clients)

    cdef bint takes_query(self, Zone zone, Packet* packet) noexcept nogil:
        """Of a packet for the zone's gateway."""
        cdef uint32_t ports
        if not read_dns_ports(packet, &ports) or ports & 0xffff != DNS_PORT:
            return False
        self.hand_over(zone, packet, source_of(packet), 0)
        return True

    cdef inline bint takes_answer(self, Zone zone, Packet* packet, int64_t now_ns) noexcept nogil:
        """Of a packet that is about to leave by the zone's port."""
        cdef uint32_t ports, index
        cdef Topic topic
        if not (zone.name_servers[0] and read_dns_ports(packet, &ports)) or ports >> 16 != DNS_PORT:
            return False
        topic = Topic(
            destination_of(packet), source_of(packet), turned(ports),
            NAME_QUERY | protocol_of(packet), zone.rules.number,
        )
        for index in range(MAX_NAME_SERVERS):
            if zone.name_servers[index] == topic.answerer:
                if self.talk.recall(&topic, now_ns) == NOWHERE:
                    break
                self.hand_over(zone, packet, topic.asker, 1 + index)
                return True
        return False

    cdef void hand_over(
        self, Zone zone, Packet* packet, uint32_t client, uint32_t server
    ) noexcept nogil:
        cdef uint32_t slot = zone.rules.number << 16 | (client ^ client >> 16) % CLIENT_SLOTS
        if trace != NULL:
            trace.port = <PyObject*>self.port
            return
        self.clients[slot] = client
        readdress(packet, STAND_INS | server << (16 + SERVER_SHIFT) | slot, NAME_SERVICE)
        self.port.queue(packet)

    cdef PyObject* takes_back(self, Zones zones, Packet* packet, int64_t now_ns) noexcept nogil:
        """Give a packet from the box its real addresses. Returns its zone, or NULL to drop it."""
        cdef uint32_t stand_in = destination_of(packet) ^ STAND_INS, ports, client
        cdef uint32_t server = stand_in >> (16 + SERVER_SHIFT)
        cdef uint32_t slot = stand_in & (1 << (16 + SERVER_SHIFT)) - 1
        cdef PyObject* zone
        cdef Topic topic
        if source_of(packet) != NAME_SERVICE or not read_dns_ports(packet, &ports):
            return NULL
        if server > MAX_NAME_SERVERS or slot >= MAX_ZONES * CLIENT_SLOTS or not self.clients[slot]:
            return NULL
        if DNS_PORT != (ports & 0xffff if server else ports >> 16):
            return NULL
        zone, client = zones.by_number[slot // CLIENT_SLOTS], self.clients[slot]
        if not server:
            readdress(packet, (<Zone>zone).gateway, client)
            return zone
        topic = Topic(
            client, (<Zone>zone).name_servers[server - 1], ports, NAME_QUERY | protocol_of(packet),
            (<Zone>zone).rules.number,
        )
        if not topic.answerer or not (<Zone>zone).is_on_lan(client):
            return NULL
        self.talk.remember(&topic, topic.zone, now_ns)
        readdress(packet, client, topic.answerer)
        return zone


cdef inline bint read_dns_ports(const Packet* packet, uint32_t* ports) noexcept nogil:
    if protocol_of(packet) not in (TCP, UDP) or is_fragment(packet):
        return False
    return packet.header_length == IP_HEADER and read_ports(packet, ports)


cdef inline void readdress(Packet* packet, uint32_t source, uint32_t destination) noexcept nogil:
    cdef uint32_t gain = difference(source_of(packet), source)
    gain += difference(destination_of(packet), destination)
    store32(packet.ip + IP_SOURCE, source)
    store32(packet.ip + IP_DESTINATION, destination)
    adjust_checksum(packet.ip + IP_CHECKSUM, gain)
    adjust_transport(packet, gain)
