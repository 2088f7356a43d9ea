# One end of a TCP connection, after Linux: timestamps, SACK, RACK with a tail probe, proportional
# rate reduction, undoing, backoff and delayed acknowledgements.
#
# Each end writes once, so all segments but the last are full. There is no FIN, and no ECN.

cdef enum:
    TCP_SEQUENCE = 24
    TCP_ACKNOWLEDGED = 28
    TCP_OFFSET = 32
    TCP_FLAGS = 33
    TCP_WINDOW = 34
    TCP_OPTIONS = 40
    TCP_STAMP = 44
    TCP_ECHO = 48
    TCP_MORE_OPTIONS = 52  # the MSS, or the blocks
    TCP_BLOCKS = 56
    STAMPS_OPTION = 0x0101080a
    MSS_OPTION = 0x0204
    SACK_OPTION = 0x01010500
    SYN = 0x02
    ACK = 0x10
    LAN_MSS = 1460
    STAMPS_LENGTH = 12
    QUICK_ACKS = 16
    PATIENT_RECOVERIES = 16

cdef double FIRST_TIMEOUT_S = 1, LEAST_TIMEOUT_S = 0.2, MOST_TIMEOUT_S = 120, ACK_DELAY_S = 0.04


cdef enum State:
    OPEN
    RECOVERY
    TIMED_OUT


@cython.final
cdef class Tcp(Node):
    """With a `destination` it calls. `on_received` is called once `awaited` bytes have come."""

    cdef Terminal terminal
    cdef Heading heading
    cdef bint is_open, is_calling
    cdef int64_t mss, buffer_bytes
    cdef public int64_t awaited
    cdef public object on_received

    cdef Reassembly reassembly
    cdef uint32_t echo
    cdef int64_t acked_to, quick_acks

    cdef Scoreboard board
    cdef Congestion congestion
    cdef State state
    cdef int64_t written, recovery_end, round_end, most_in_flight, limit_end
    cdef int64_t prr_flight, prr_delivered, prr_sent, unexplained, patience_steps, patient_for
    cdef int64_t repeat_end
    cdef double window_before, threshold_before, first_resent_at, calling_at
    cdef double round_trip, spread, timeout, paced_until
    cdef double ack_at, timeout_at, probe_at, look_at
    cdef bint has_probed, was_limited
    cdef readonly int64_t resent, timeouts

    def __init__(self, Terminal terminal not None, destination, port, dscp, congestion, buffer):
        self.clock, self.terminal, self.buffer_bytes = terminal.clock, terminal, buffer
        self.heading = Heading(0, destination, port, port, 0, TCP, dscp)
        self.reassembly, self.board = Reassembly(), Scoreboard()
        self.congestion = Bbr() if congestion == "bbr" else Cubic()
        self.quick_acks, self.patience_steps, self.timeout = QUICK_ACKS, 1, FIRST_TIMEOUT_S
        self.ack_at = self.timeout_at = self.probe_at = self.look_at = INFINITY
        self.is_calling, terminal.flows[port] = destination != 0, self
        if self.is_calling:
            self.call(self.clock.seconds())

    @property
    def received(self):
        return self.reassembly.next

    def write(self, int64_t size):
        self.written = size
        self.go_on(self.clock.seconds())

    def close(self):
        self.due_ns, self.on_received = NEVER, None
        self.terminal.flows[self.heading.source_port] = Node()

    # Opening

    cdef call(self, double now):
        cdef bytes packet = self.new_segment(-1, 4, 0, SYN if self.is_calling else SYN | ACK, now)
        store32(start_of(packet) + TCP_MORE_OPTIONS, MSS_OPTION << 16 | LAN_MSS)
        self.calling_at, self.timeout_at = now, now + self.timeout
        self.terminal.gateway.take(packet)
        self.set(nanoseconds(self.timeout_at))

    cdef hear_call(self, const uint8_t* ip, double now):
        self.mss = load16(ip + TCP_MORE_OPTIONS + 2) - STAMPS_LENGTH
        self.echo = load32(ip + TCP_STAMP)
        if self.is_calling:
            self.open(now)
            self.acknowledge(now)
            self.go_on(now)
        elif not self.is_open:
            self.heading.destination = load32(ip + IP_SOURCE)
            self.call(now)

    cdef inline void open(self, double now) noexcept:
        if not self.is_open:
            self.is_open, self.timeout_at = True, INFINITY
            self.board.least_trip = now - self.calling_at
            self.note_round_trip(now - self.calling_at)

    # Receiving

    cpdef take(self, bytes packet):
        cdef const uint8_t* ip = start_of(packet)
        cdef double now = self.clock.seconds()
        cdef int64_t header = IP_HEADER + (ip[TCP_OFFSET] >> 4) * 4
        if ip[TCP_FLAGS] & SYN:
            return self.hear_call(ip, now)
        if not self.mss:
            return
        self.open(now)
        if self.board.next:
            self.hear_acknowledgement(ip, header, now)
        if len(packet) > header:
            self.hear_data(ip, len(packet) - header, now)
        self.go_on(now)

    cdef hear_data(self, const uint8_t* ip, int64_t size, double now):
        cdef int64_t start = nearest(load32(ip + TCP_SEQUENCE), self.reassembly.next)
        if start <= self.acked_to:
            self.echo = load32(ip + TCP_STAMP)
        if not self.reassembly.add(start, start + size):
            self.quick_acks = QUICK_ACKS
        if self.quick_acks or self.reassembly.next - self.acked_to > self.mss:
            self.quick_acks -= self.quick_acks > 0
            self.acknowledge(now)
        else:
            self.ack_at = min(self.ack_at, now + ACK_DELAY_S)
        if self.on_received is not None and self.reassembly.next >= self.awaited:
            callback, self.on_received = self.on_received, None
            callback()

    cdef acknowledge(self, double now):
        cdef Block blocks[MAX_BLOCKS]
        cdef int count = self.reassembly.blocks(blocks), index
        cdef int64_t at = min(self.board.next * self.mss, self.written)
        cdef bytes packet = self.new_segment(at, 4 + 8 * count if count else 0, 0, ACK, now)
        cdef uint8_t* ip = start_of(packet)
        if count:
            store32(ip + TCP_MORE_OPTIONS, SACK_OPTION | 2 + 8 * count)
        for index in range(count):
            store32(ip + TCP_BLOCKS + 8 * index, blocks[index].start)
            store32(ip + TCP_BLOCKS + 8 * index + 4, blocks[index].end)
        self.terminal.gateway.take(packet)

    cdef bytes new_segment(self, int64_t at, int options, int64_t size, int flags, double now):
        cdef int64_t length = TCP_MORE_OPTIONS + options + size
        cdef bytes packet = self.terminal.new_packet(&self.heading, length)
        cdef uint8_t* ip = start_of(packet)
        store32(ip + TCP_SEQUENCE, <uint32_t>at)
        store32(ip + TCP_ACKNOWLEDGED, <uint32_t>self.reassembly.next)
        ip[TCP_OFFSET], ip[TCP_FLAGS] = (TCP_MORE_OPTIONS - IP_HEADER + options) // 4 << 4, flags
        store16(ip + TCP_WINDOW, 0xffff)
        store32(ip + TCP_OPTIONS, STAMPS_OPTION)
        store32(ip + TCP_STAMP, stamp_of(now))
        store32(ip + TCP_ECHO, self.echo)
        self.acked_to, self.ack_at = self.reassembly.next, INFINITY
        return packet

    # Acknowledgements

    cdef inline int64_t index_of(self, const uint8_t* field) noexcept:
        return (nearest(load32(field), self.board.oldest * self.mss) + self.mss - 1) // self.mss

    cdef hear_acknowledgement(self, const uint8_t* ip, int64_t header, double now):
        cdef Scoreboard board = self.board
        cdef int64_t end = self.index_of(ip + TCP_ACKNOWLEDGED), oldest = board.oldest, at
        cdef int32_t echo_age_ms = stamp_of(now) - load32(ip + TCP_ECHO)
        cdef bint is_mistaken
        cdef News news
        memset(&news, 0, sizeof(news))
        board.acknowledge(end, &news, now)
        for at in range(TCP_BLOCKS, header, 8):
            if at == TCP_BLOCKS and self.is_repeat(ip, header, end):
                self.hear_of_repeat()
            else:
                board.sack(self.index_of(ip + at), self.index_of(ip + at + 4), &news, now)
        if news.round_trip or board.oldest > oldest:
            self.note_round_trip(news.round_trip or max(echo_age_ms, 1) / 1000.0)
        if board.oldest > oldest:
            self.timeout_at, self.has_probed = INFINITY, False
        is_mistaken = board.oldest > oldest and self.state != OPEN and (
            not self.first_resent_at
            or <int32_t>(load32(ip + TCP_ECHO) - stamp_of(self.first_resent_at)) < 0
        )
        if self.window_before and (is_mistaken or self.first_resent_at and not self.unexplained):
            self.undo()
        if self.state != OPEN and board.oldest >= self.recovery_end:
            if self.state == RECOVERY and self.congestion.heeds_loss:
                self.congestion.window = self.congestion.threshold
            self.state = OPEN
        self.find_losses(now)
        self.steer(&news, board.oldest > oldest, now)

    cdef inline bint is_repeat(self, const uint8_t* ip, int64_t header, int64_t end) noexcept:
        cdef int64_t first = self.index_of(ip + TCP_BLOCKS)
        return first < end or header > TCP_BLOCKS + 8 and (
            self.index_of(ip + TCP_BLOCKS + 8) <= first < self.index_of(ip + TCP_BLOCKS + 12)
        )

    cdef inline void hear_of_repeat(self) noexcept:
        self.unexplained -= self.unexplained > 0
        self.board.sees_reordering = True
        if self.board.oldest >= self.repeat_end:  # once in a round trip
            self.repeat_end, self.patient_for = self.board.next, PATIENT_RECOVERIES
            self.patience_steps += 1

    cdef inline void note_round_trip(self, double sample) noexcept:
        if self.round_trip:
            self.spread += (abs(sample - self.round_trip) - self.spread) / 4
            self.round_trip += (sample - self.round_trip) / 8
        else:
            self.round_trip, self.spread = sample, sample / 2
        self.timeout = self.round_trip + max(LEAST_TIMEOUT_S, 4 * self.spread)

    cdef steer(self, const News* news, bint has_advanced, double now):
        cdef Scoreboard board = self.board
        cdef Congestion congestion = self.congestion
        cdef Sample sample = Sample(
            now, news.round_trip, 0, news.delivered, board.in_flight(), False, self.was_limited,
            self.state == RECOVERY,
        )
        cdef double interval, allowed
        if news.newest.sent_at:
            interval = max(
                now - news.newest.delivered_at, news.newest.sent_at - news.newest.flight_began
            )
            if interval >= board.least_trip and interval:
                sample.rate = (board.delivered - news.newest.delivered) / interval
            if news.newest.delivered >= self.round_end:
                sample.ends_round, self.round_end = True, board.delivered
        if congestion.window < congestion.threshold:
            sample.is_limited = congestion.window < 2 * self.most_in_flight
        if news.delivered:
            congestion.hear(&sample)
        if self.state == RECOVERY and congestion.heeds_loss and news.delivered:  # RFC 6937
            self.prr_delivered += news.delivered
            if sample.in_flight > congestion.threshold:
                allowed = ceil(self.prr_delivered * congestion.threshold / self.prr_flight)
                allowed -= self.prr_sent
            else:
                allowed = max(self.prr_delivered - self.prr_sent, news.delivered) + has_advanced
                allowed = min(allowed, congestion.threshold - sample.in_flight)
            congestion.window = sample.in_flight + max(allowed, 0.0 if self.prr_sent else 1.0)

    # Loss

    cdef find_losses(self, double now):
        cdef Scoreboard board = self.board
        cdef double patience = min(board.least_trip / 4 * self.patience_steps, self.round_trip)
        if not board.sees_reordering and (self.state != OPEN or board.sacked >= DUPLICATES):
            patience = 0
        self.look_at = board.find_losses(patience, now + ROUNDING_S)
        if board.lost and self.state == OPEN:
            self.begin_recovery(RECOVERY)
            self.prr_delivered = self.prr_sent = 0
            self.prr_flight = <int64_t>self.window_before
            if self.congestion.heeds_loss:
                self.congestion.window = board.in_flight() + 1

    cdef void begin_recovery(self, State state) noexcept:
        if self.state == OPEN:
            self.window_before = self.congestion.window
            self.threshold_before = self.congestion.threshold
            self.first_resent_at = self.unexplained = 0
            self.congestion.lose(state == TIMED_OUT)
            self.patient_for -= self.patient_for > 0
            self.patience_steps = self.patience_steps if self.patient_for else 1
        self.state, self.recovery_end = state, self.board.next

    cdef undo(self):
        self.congestion.window = max(self.congestion.window, self.window_before)
        self.congestion.threshold = max(self.congestion.threshold, self.threshold_before)
        self.window_before, self.state = 0, OPEN
        self.board.forgive()

    cdef time_out(self):
        cdef int64_t index
        self.begin_recovery(TIMED_OUT)
        for index in range(self.board.oldest, self.board.next):
            self.board.mark_lost(index)
        self.congestion.window, self.paced_until, self.timeouts = 1, 0, self.timeouts + 1

    # Sending

    cdef fire(self):
        cdef double now = self.clock.seconds(), due = now + ROUNDING_S
        if self.ack_at <= due:
            self.acknowledge(now)
        if self.timeout_at <= due:
            self.timeout, self.timeout_at = min(2 * self.timeout, MOST_TIMEOUT_S), INFINITY
            if not self.is_open:
                return self.call(now)
            self.time_out()
        elif self.look_at <= due:
            self.find_losses(now)
        elif self.probe_at <= due:
            self.has_probed, self.timeout_at = True, INFINITY
            self.send(self.board.next - (not self.has_new()), now)
        self.go_on(now)

    cdef inline bint has_new(self) noexcept:
        cdef int64_t room = self.buffer_bytes // self.mss - (self.board.next - self.board.oldest)
        return room > 0 and self.board.next * self.mss < self.written

    cdef go_on(self, double now):
        """Send what may be sent, and set the timers."""
        cdef Scoreboard board = self.board
        cdef double wake_at = INFINITY
        cdef bint is_full = False
        if not self.is_open:
            return
        while board.lost or self.has_new():
            is_full = board.in_flight() + 1 > self.congestion.window
            if is_full:
                break
            if self.paced_until > now + ROUNDING_S:
                wake_at = self.paced_until
                break
            self.send(board.next_lost() if board.lost else board.next, now)
        if board.oldest >= self.limit_end or board.in_flight() > self.most_in_flight or is_full:
            self.most_in_flight, self.was_limited = board.in_flight(), is_full
            self.limit_end = board.next
        self.probe_at = INFINITY
        if board.oldest == board.next:
            self.timeout_at = self.look_at = INFINITY
        else:
            self.timeout_at = min(self.timeout_at, now + self.timeout)
            if self.state == OPEN and not (self.has_probed or board.sacked):
                self.probe_at = now + 2 * self.round_trip
                self.probe_at += LEAST_TIMEOUT_S if board.in_flight() == 1 else 0.002
        wake_at = min(wake_at, self.ack_at, self.timeout_at, self.probe_at, self.look_at)
        self.set(nanoseconds(wake_at))

    cdef send(self, int64_t index, double now):
        cdef int64_t at = index * self.mss, size = min(self.mss, self.written - at)
        cdef double pacing = self.congestion.pacing
        if index < self.board.next:
            self.resent, self.unexplained = self.resent + 1, self.unexplained + (self.state != OPEN)
            self.first_resent_at = self.first_resent_at or now * (self.state != OPEN)
            if index == self.board.oldest:  # as Linux does, give the repeat a whole timeout
                self.timeout_at = INFINITY
        self.prr_sent += 1
        if pacing:  # in bursts of up to a millisecond, as segmentation offload makes them
            self.paced_until = max(self.paced_until, now - 0.001) + 1 / pacing
        self.board.note_sending(index, now)
        self.terminal.gateway.take(self.new_segment(at, 0, size, ACK, now))


cdef inline int64_t nearest(uint32_t low_bits, int64_t reference) noexcept:
    return reference + <int32_t>(low_bits - <uint32_t>reference)


cdef inline uint32_t stamp_of(double now) noexcept:
    return <uint32_t><int64_t>(now * 1000) + 1
