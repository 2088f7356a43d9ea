# What a packet carries to the next car, and keeps while it waits or is unconfirmed.

cdef struct CableRecord:
    Traffic traffic  # first, for the queue
    uint32_t tag  # of the formation that it is meant for
    uint32_t hops_left  # after this one
    uint32_t number  # once it has been sent


cdef inline CableRecord* record_of(const Held* held) noexcept nogil:
    return <CableRecord*>traffic_of(held)
