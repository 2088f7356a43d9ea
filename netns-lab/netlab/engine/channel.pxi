# One way of an emulated link. It does no I/O and reads no clock.
#
# A packet meets loss, the MTU, the carrier and the policer; then the queue, which a trace empties;
# and then the delay. Each step is timed from the packet's arrival, never from when we were called,
# so a late call loses nothing.

cdef enum:
    MAX_COUNTED_S = 8 * 86400

cdef double WANDER_S = 1  # between the corners of a delay that wanders


@cython.final
cdef class Channel(Exit):
    """`overhead` is the bytes that the medium adds to each packet. `cell` lends its queue."""

    cdef object random
    cdef Carrier carrier
    cdef Bottleneck queue
    cdef bint is_up, is_cut
    cdef uint8_t dropped_dscp
    cdef double overhead, loss, mtu, police_bps, bucket_bytes
    cdef Policer policer
    cdef double delay_s, jitter_s, batch_s, reorder, reorder_s
    cdef double wander_s, wander_corner, wander_from, wander_to
    cdef double step_every_s, step_hold_s, step_gap_s
    cdef list steps_s
    cdef object flying, late
    cdef double first_due, last_due, counted_from
    cdef readonly double least_delay_s
    cdef readonly object carried  # the bytes that left the queue in each second
    cdef readonly object slowest_s  # the longest way across, of those packets
    cdef double[::1] carried_view, slowest_view
    cdef readonly uint64_t dropped  # by the policer, or for want of room

    def __init__(self, chance, way="up", Carrier carrier=None, overhead=0, Channel cell=None):
        self.random, self.is_up, self.overhead = chance.random, way == "up", overhead
        self.carrier = Carrier() if carrier is None else carrier
        self.queue = Bottleneck() if cell is None else cell.queue
        self.queue.channels.append(self)
        self.flying, self.late, self.steps_s, self.first_due = deque(), deque(), [], INFINITY
        self.count_from(0)

    def count_from(self, double time):
        """The steps of its delay begin again too."""
        self.counted_from, self.dropped = time, 0
        self.carried_view = self.carried = array("d", [0])
        self.slowest_view = self.slowest_s = array("d", [0])

    def impair(self, conditions):
        """The rate comes from `play`, and the size of the queue from `limit`."""
        self.carrier.impair(conditions)
        self.is_cut = conditions.cut in ("up" if self.is_up else "down", "both")
        self.loss, self.mtu = conditions.loss / 100, conditions.mtu or 0
        self.dropped_dscp = conditions.drops_dscp or 0
        self.police_bps, self.bucket_bytes = conditions.police_bps, conditions.bucket_bytes
        self.delay_s, self.jitter_s = conditions.delay / 1000, conditions.jitter / 1000
        self.batch_s, self.wander_s = conditions.batch / 1000, conditions.wander / 1000
        self.reorder, self.reorder_s = conditions.reorder / 100, conditions.reorder_ms / 1000
        self.steps_s = [each / 1000 for each in conditions.steps]
        self.step_every_s = conditions.step_every
        self.step_hold_s, self.step_gap_s = conditions.step_hold / 1000, conditions.step_gap / 1000
        self.least_delay_s = max(0.0, self.delay_s - self.jitter_s)

    def limit(self, packets=MAX_HELD, size=INFINITY, burst=0):
        self.queue.most_packets, self.queue.most_bytes, self.queue.burst = packets, size, burst

    def play(self, Trace trace, double zero, double now):
        """From now, empty the queue by a trace that began at `zero`. None is no bottleneck."""
        self.queue.play(trace, zero, now)

    cpdef send(self, bytes packet, double arrived):
        if self.is_cut or self.loss and self.random() < self.loss:
            return
        if 0 < self.mtu < len(packet) - self.carrier.skip:
            return
        if self.dropped_dscp and self.dropped_dscp == dscp_in(packet[self.carrier.skip :]):
            return
        packet = self.carrier.pass_on(packet, self.is_up, arrived)
        if packet is None:
            return
        if self.police_bps and not conforms(
            &self.policer, self.police_bps, self.bucket_bytes, len(packet) + self.overhead, arrived
        ):
            self.dropped += 1
        else:
            self.enqueue(packet, arrived)

    cpdef enqueue(self, bytes packet, double arrived):
        """As `send`, straight into the queue."""
        cdef Parcel parcel = Parcel.__new__(Parcel)
        parcel.packet, parcel.channel = packet, <PyObject*>self
        parcel.size, parcel.came = len(packet) + self.overhead, arrived
        if len(self.flying) >= MAX_HELD or not self.queue.add(parcel, self.carrier.wake(arrived)):
            self.dropped += 1

    cpdef list receive(self, double now):
        """What has reached the other end by now."""
        cdef list packets = []
        self.queue.advance(now)
        while self.first_due <= now:
            source = self.flying if due_of(self.flying) == self.first_due else self.late
            packets.append((<Parcel>source.popleft()).packet)
            self.first_due = min(due_of(self.flying), due_of(self.late))
        return packets

    cpdef double next_due(self) noexcept:
        """`receive` has nothing before this, of what has been sent so far."""
        return min(self.queue.head_leaves + self.least_delay_s, self.first_due)

    cdef leave(self, Parcel parcel, double left):
        cdef double due = left + self.delay_s, into
        cdef int64_t step
        if self.steps_s and left >= self.counted_from:
            step = <int64_t>((left - self.counted_from) / self.step_every_s)
            into = left - self.counted_from - step * self.step_every_s if step else INFINITY
            if into < self.step_gap_s:
                return
            due += max(0.0, self.step_hold_s - into) + self.steps_s[step % len(self.steps_s)]
        if self.wander_s:
            due += self.wandered(left)
        if self.jitter_s:
            due += (2 * <double>self.random() - 1) * self.jitter_s
        if self.batch_s:
            due = ceil(due / self.batch_s) * self.batch_s
        parcel.due = self.last_due = max(due, self.last_due)
        if self.reorder and self.random() < self.reorder:
            parcel.due += self.reorder_s
            self.late.append(parcel)
        else:
            self.flying.append(parcel)
        self.first_due = min(due_of(self.flying), due_of(self.late))
        self.count(parcel, left - self.counted_from)

    cdef inline double wandered(self, double now) except -1:
        cdef double corner = floor(now / WANDER_S)
        if corner != self.wander_corner:
            self.wander_corner, self.wander_from = corner, self.wander_to
            self.wander_to = self.wander_s * <double>self.random()
        return self.wander_from + (self.wander_to - self.wander_from) * (now / WANDER_S - corner)

    cdef inline count(self, Parcel parcel, double at):
        cdef Py_ssize_t second = <Py_ssize_t>at
        if not 0 <= at < MAX_COUNTED_S:
            return
        if second >= self.carried_view.shape[0]:
            more = array("d", [0]) * (second + 1)
            self.carried_view = self.carried = self.carried + more
            self.slowest_view = self.slowest_s = self.slowest_s + more
        self.carried_view[second] += parcel.size
        self.slowest_view[second] = max(self.slowest_view[second], parcel.due - parcel.came)


cdef inline double due_of(object parcels) except -1:
    return (<Parcel>parcels[0]).due if len(parcels) else INFINITY


cdef inline uint8_t dscp_in(bytes packet):
    """0 unless it is IPv4."""
    return packet[IP_TOS_AT] >> 2 if len(packet) > IP_TOS_AT and packet[0] >> 4 == 4 else 0
