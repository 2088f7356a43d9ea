# Gets TCP going again at once after a tunnel, where its timer has backed off for minutes.
#
# Any acknowledgement of new data restarts that timer. So while no path will do, we keep each flow's
# newest segment, which is the one that it keeps trying. We send those when contact returns, and a
# few times more unless the flow has woken, since the way back may take a moment longer.

cdef enum:
    REVIVED_BITS = 10
    REVIVALS = 4
    REVIVAL_NS = 400000000  # between them
    REVIVE_AFTER_NS = 1000000000  # without contact
    REVIVE_WITHIN_S = 1000  # Linux has given the connection up by then


@cython.final
cdef class Reviver:
    cdef Held** by_flow  # made when first needed
    cdef Ring kept
    cdef int64_t due_ns

    def __cinit__(self):
        start_ring(&self.kept, NULL)

    def __dealloc__(self):
        let_all_go(&self.kept)
        free(self.by_flow)

    cdef inline void forget(self, uint32_t flow) noexcept nogil:
        cdef Held** slot = &self.by_flow[flow >> (32 - REVIVED_BITS)]
        if slot[0] != NULL and traffic_of(slot[0]).flow == flow:
            let_go(slot[0])
            slot[0] = NULL

    cdef inline void see(
        self, Memory memory, const Envelope* envelope, const Packet* packet, bint is_cut_off,
        int64_t now_ns,
    ) noexcept nogil:
        if is_cut_off:
            self.keep(memory, envelope, packet, now_ns)
        elif not is_alone(&self.kept):
            self.forget(envelope.traffic.flow)

    cdef void keep(
        self, Memory memory, const Envelope* envelope, const Packet* packet, int64_t now_ns
    ) noexcept nogil:
        cdef const Traffic* traffic = &envelope.traffic
        cdef Held** slot
        if traffic.is_message or traffic.is_ack or traffic.expires_ns:
            return
        if protocol_of(packet) != TCP or is_fragment(packet):
            return
        if self.by_flow == NULL:
            self.by_flow = <Held**>calloc(1 << REVIVED_BITS, sizeof(Held*))
            if self.by_flow == NULL:
                return
        slot = &self.by_flow[traffic.flow >> (32 - REVIVED_BITS)]
        if slot[0] != NULL:
            let_go(slot[0])
        slot[0] = hold_envelope(memory, envelope, packet, NULL)
        if slot[0] != NULL:
            slot[0].sent_ns = now_ns
            append(&self.kept, &slot[0].ring)

    cdef void wake(self, int64_t cut_off_for_ns, int64_t now_ns) noexcept nogil:
        self.due_ns = now_ns
        while cut_off_for_ns < REVIVE_AFTER_NS and not is_alone(&self.kept):
            if (<Held*>self.kept.before).sent_ns < now_ns - cut_off_for_ns:
                break
            self.forget(traffic_of(<Held*>self.kept.before).flow)

    cdef int64_t tick(self, FairQueue queue, bint is_cut_off, int64_t now_ns) noexcept nogil:
        """Returns when it is next due."""
        cdef Ring* place = self.kept.after
        cdef Held* held
        if not is_cut_off and now_ns < self.due_ns:
            return NEVER if is_alone(&self.kept) else self.due_ns
        while place != &self.kept:
            held, place = <Held*>place, place.after
            if now_ns > held.sent_ns + REVIVE_WITHIN_S * <int64_t>NS_PER_S:
                self.forget(traffic_of(held).flow)
            elif is_cut_off:
                return held.sent_ns + (REVIVE_WITHIN_S + 1) * <int64_t>NS_PER_S
            else:
                held.resends += 1
                queue.add(traffic_of(held), &held.packet, now_ns)
                if held.resends == REVIVALS:
                    self.forget(traffic_of(held).flow)
        self.due_ns = now_ns + REVIVAL_NS
        return NEVER if is_alone(&self.kept) else self.due_ns
