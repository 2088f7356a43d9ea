# What the two ways of a link share: a radio that sleeps, a NAT, and a throttle on each flow.

cdef enum:
    FIRST_OUTER_PORT = 20000
    OUTER_PORTS = 40000
    MAX_FLOWS = 10000
    THROTTLE_BUCKET = 16000


cdef struct Policer:
    double tokens, filled_at


cdef inline bint conforms(
    Policer* policer, double rate_bps, double bucket, double size, double now
) noexcept:
    policer.tokens = min(bucket, policer.tokens + max(0.0, now - policer.filled_at) * rate_bps / 8)
    policer.filled_at = now
    if size > policer.tokens:
        return False
    policer.tokens -= size
    return True


@cython.final
cdef class Mapping:
    """One UDP flow, as the carrier knows it."""

    cdef uint16_t inner, outer
    cdef double made_at, used_at
    cdef double carried[2]
    cdef Policer policers[2]


@cython.final
cdef class Carrier:
    """`skip` is the length of the header before each IP packet."""

    cdef uint32_t skip, mapped
    cdef double sleep_after_s, wake_s, used_at, awake_at
    cdef double changes_s, forgets_s, throttle_bps, throttle_after
    cdef dict by_inner, by_outer

    def __init__(self, uint32_t skip=0):
        self.skip, self.by_inner, self.by_outer = skip, {}, {}

    cdef impair(self, conditions):
        self.sleep_after_s, self.wake_s = conditions.sleep_after or 0, conditions.wake / 1000
        self.changes_s, self.forgets_s = conditions.nat_changes or 0, conditions.nat_forgets or 0
        self.throttle_bps = conditions.throttle_bps
        self.throttle_after = conditions.throttle_after_bytes

    cdef inline double wake(self, double now) noexcept:
        """When a packet that comes now can first be sent."""
        if self.sleep_after_s and now > max(self.used_at, self.awake_at) + self.sleep_after_s:
            self.awake_at = now + self.wake_s
        self.used_at = now
        return max(now, self.awake_at)

    cdef bytes pass_on(self, bytes packet, bint is_up, double now):
        """The packet as it goes on, or None."""
        cdef bint translates = self.changes_s or self.forgets_s
        cdef uint32_t at = self.skip + (SOURCE_PORT if is_up else DESTINATION_PORT)
        cdef const uint8_t* ip = start_of(packet) + self.skip
        cdef Mapping flow
        if not (translates or self.throttle_bps) or len(packet) < self.skip + UDP_PAYLOAD:
            return packet
        if ip[0] != 0x45 or ip[IP_PROTOCOL] != UDP or load16(ip + IP_FRAGMENT) & FRAGMENT_OFFSET:
            return packet
        if is_up or not translates:
            flow = self.flow_from(load16(start_of(packet) + at), now)
        else:
            flow = self.by_outer.get(load16(start_of(packet) + at))
            if flow is None or self.has_ended(flow, now):
                return None
        flow.carried[is_up] += len(packet)
        if self.throttle_bps and flow.carried[is_up] > self.throttle_after and not conforms(
            &flow.policers[is_up], self.throttle_bps, THROTTLE_BUCKET, len(packet), now
        ):
            return None
        if translates:
            packet = PyBytes_FromStringAndSize(<char*>start_of(packet), len(packet))
            store16(start_of(packet) + at, flow.outer if is_up else flow.inner)
            store16(start_of(packet) + self.skip + UDP_CHECKSUM, 0)
        return packet

    cdef inline bint has_ended(self, Mapping flow, double now) noexcept:
        return (
            self.changes_s and now >= flow.made_at + self.changes_s
            or self.forgets_s and now >= flow.used_at + self.forgets_s
        )

    cdef Mapping flow_from(self, uint16_t port, double now):
        cdef Mapping flow = self.by_inner.get(port)
        if flow is None or self.has_ended(flow, now):
            if flow is not None or len(self.by_inner) == MAX_FLOWS:
                flow = self.by_inner.pop(next(iter(self.by_inner)) if flow is None else port)
                self.by_outer.pop(flow.outer, None)
            flow = Mapping()
            flow.inner, flow.outer = port, FIRST_OUTER_PORT + self.mapped % OUTER_PORTS
            flow.made_at = now
            self.mapped += 1
            self.by_inner[port] = self.by_outer[flow.outer] = flow
        flow.used_at = now
        return flow
