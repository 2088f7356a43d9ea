# What the pipeline shares with every stage that is built on it.


cdef class Context:
    cdef readonly Drops drops
    cdef readonly Memory memory
    cdef readonly Pacer pacer
    cdef readonly Ranking ranking
    cdef readonly ZoneTable zone_table
    cdef Events events
    cdef Recent arrived  # packets of which a copy is known to have reached the destination

    cdef Context shared(self):
        """For a stage to keep. The pipeline itself would make a cycle of references."""
        cdef Context parts = Context()
        parts.drops, parts.memory, parts.pacer = self.drops, self.memory, self.pacer
        parts.arrived = self.arrived
        return parts

    cdef void carry(self, Packet* packet, uint8_t priority) noexcept nogil:
        """Send a packet of this router's own to another car."""

    cdef void flush_cars(self) noexcept nogil:
        """For what is carried outside a cycle, or at its very end."""
