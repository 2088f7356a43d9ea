# Where packets for one destination wait for a path, and the choice of that path.
#
# Classes that may take the same paths share a lane, so that none waits for a link that it does not
# want. `choose` is the whole rule, for every mode and at both ends:
#
# 1. Of the paths that will do, keep the cheapest. If none will do, keep the least risky.
# 2. Of those, take the one by which the packet should arrive first. That may mean waiting for it.
# 3. Add copies while the risk is more than the class accepts, and its budget lasts.
# 4. If the packet is lost or overdue, choose again.

cdef enum:
    MAX_REPAIRS = 4
    MAX_OVERDUE = 2  # of those
    LOOK_AGAIN_NS = 5000000  # while a packet passes over an open path, or waits for the budget
    COPY_BPS = 1000000  # for each class, if the link that takes them is narrow
    COPY_BURST_BITS = 200000

cdef double ACCEPTED_RISK = 0.15  # by a switched class
cdef double COPY_SHARE = 0.5  # of a wider link's rate
cdef double MAX_COPY_BPS = 5e6  # a stream of video, but not a transfer
cdef double MAX_DETOUR = 0.1  # seconds of queue that bulk will meet to avoid waiting here
cdef double LAST_CHANCE = 0.015  # seconds to spare, for a repair that has a deadline
cdef double TOO_LATE = 0.05  # seconds of queueing, for a small flow
cdef double WORTH_PAYING = 0.1  # seconds that a dearer path must save
cdef Rate COPY_RATE = Rate(<double>COPY_BPS, <double>COPY_BURST_BITS, True)


cdef struct Choice:
    int path  # NOWHERE if the packet must wait
    int64_t due_ns  # until then
    uint32_t eligible, wanted  # a bit for each path
    bint will_do


@cython.final
cdef class Lane(Waiter):
    cdef Preference prefers
    cdef Destination to
    cdef Tallies tallies
    cdef Paths paths
    cdef list owned
    cdef bint is_bonded
    cdef FairQueue queue
    cdef Lane repairs  # for what is sent again; None in that lane itself
    cdef Recent arrived
    cdef Reviver reviver
    cdef Meter given[MAX_PATHS]  # bytes, by cost
    cdef uint32_t claiming
    cdef int64_t cut_off_ns  # since when no path will do, or 0
    cdef double rate, target  # that the queue is sized for
    cdef int64_t fitted_ns

    def __cinit__(self, Context pipeline not None, Destination to, Tallies tallies, bint is_first):
        self.pacer, self.to, self.tallies = pipeline.pacer, to, tallies
        self.queue = FairQueue(pipeline.drops, pipeline.memory, sizeof(Envelope))
        if is_first:
            self.repairs, self.reviver = Lane(pipeline, to, tallies, False), Reviver()
            self.repairs.arrived = pipeline.arrived

    cdef void set_paths(self, const Paths* paths, list owned, bint is_bonded):
        self.paths, self.owned, self.is_bonded = paths[0], owned, is_bonded
        if self.repairs is not None:
            self.repairs.prefers = self.prefers
            self.repairs.set_paths(paths, owned, is_bonded)
        if self.queue.occupied or self.cut_off_ns:
            self.wait_until(monotonic_ns())

    # The choice

    cdef Choice choose(
        self, const Envelope* envelope, const Held* held, uint32_t precedence, int64_t now_ns
    ) noexcept nogil:
        """`held` is NULL if the packet has only just come."""
        cdef Choice choice = self.cheapest(envelope, held, now_ns)
        cdef double delays[MAX_PATHS]
        cdef double best = INFINITY, soonest = INFINITY, rate = 0, backlog = 0
        cdef int64_t time_ns
        cdef uint32_t index, closed = 0
        cdef Path* path
        for index in range(self.paths.count):
            if choice.eligible >> index & 1:
                path, time_ns = &self.paths.each[index], now_ns
                delays[index] = delay_by(path, now_ns) + WORTH_PAYING * path.cost
                if self.prefers.policy != ALL_MEDIA and trace == NULL:
                    time_ns = opens_ns(path, precedence, self.is_bonded, now_ns)
                if time_ns > now_ns:
                    closed, choice.due_ns = closed | 1 << index, min(choice.due_ns, time_ns)
                elif delays[index] < best:
                    choice.path, best = index, delays[index]
        for index in range(self.paths.count):
            if closed >> index & 1 and delays[index] < best:
                choice.wanted |= 1 << index
                soonest, rate = min(soonest, delays[index]), rate + rate_of(&self.paths.each[index])
        if choice.path != NOWHERE and choice.wanted:  # would they carry all that waits sooner?
            if held != NULL:
                backlog = self.queue.lengths[envelope.traffic.priority] / rate
                backlog = max(backlog, seconds(now_ns - held.sent_ns))
            backlog = min(backlog, MAX_DETOUR + route_delay(&self.paths.each[choice.path]))
            if soonest + backlog < best:
                choice.path, choice.due_ns = NOWHERE, min(choice.due_ns, now_ns + LOOK_AGAIN_NS)
        if choice.path != NOWHERE:
            choice.wanted |= 1 << choice.path
        elif self.paths.count > 1 and not self.is_bonded:  # no event says that a silence has grown
            choice.due_ns = min(choice.due_ns, now_ns + 2 * LOOK_AGAIN_NS)
        return choice

    cdef inline Choice cheapest(
        self, const Envelope* envelope, const Held* held, int64_t now_ns
    ) noexcept nogil:
        cdef Choice choice = Choice(NOWHERE, now_ns + NS_PER_S, 0, 0, False)
        cdef double risks[MAX_PATHS]
        cdef double least = INFINITY, given = 0
        cdef const Path* path
        cdef int cost = NOWHERE, rank = NOWHERE
        cdef bint has_waited = held != NULL and is_insured(envelope) and not self.is_bonded
        cdef uint32_t index
        for index in range(self.paths.count):
            path = &self.paths.each[index]
            risks[index] = self.risk(path, True, now_ns) + 2 * (not may_take(path, envelope))
            choice.will_do |= risks[index] < WILL_NOT_DO
            least = min(least, path.risk + 2 * (not may_take(path, envelope)))
        for index in range(self.paths.count):
            path = &self.paths.each[index]
            if choice.will_do and risks[index] >= WILL_NOT_DO:
                continue
            if not choice.will_do and (path.risk + 2 * (risks[index] >= 2) > least):
                continue
            if path.cost != cost:
                if cost != NOWHERE and given >= self.prefers.spill_below:
                    break
                cost, rank = path.cost, NOWHERE
                given += per_second(&self.given[cost], now_ns) if self.prefers.spill_below else 0
            if held != NULL and held.fate == OVERDUE and number_of(path) == envelope.last_path:
                if (<InFlight>path.in_flight).awaits(held.sent_ns):
                    choice.due_ns = now_ns + 4 * LOOK_AGAIN_NS
                    continue
            if rank in (NOWHERE, path.rank):
                rank, choice.eligible = path.rank, choice.eligible | 1 << index
                if has_waited and risks[index] > max(path.risk, ACCEPTED_RISK):
                    rank = NOWHERE  # its silence has shut its window, so the next rank may help
        return choice

    cdef inline double risk(self, const Path* path, bint by_silence, int64_t now) noexcept nogil:
        if by_silence and (self.to.heeds_silence or self.is_bonded):
            return risk_of(path, now)
        return path.risk

    cdef inline uint32_t copies(
        self, int first, const Envelope* envelope, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        """A bit for each path that is to take a copy at once.

        A copy that overtakes makes TCP slow down: it looks like loss, or like a shorter round trip.
        """
        cdef const Traffic* traffic = &envelope.traffic
        cdef bint is_spared = not envelope.takes_no_copies and not (
            traffic.minds_order and (traffic.is_bulk or traffic.is_ack)
        )
        cdef bint to_all = self.prefers.policy == ALL_MEDIA
        cdef bint is_watched = self.to.heeds_silence and not to_all and is_insured(envelope)
        cdef uint32_t taken = 1 << first, tried = taken, index
        cdef double risk, least, each, late = INFINITY
        cdef Path* path = &self.paths.each[first]
        cdef int safest
        risk = self.risk(path, is_watched and not traffic.minds_order, now_ns)
        if is_watched and risk <= ACCEPTED_RISK and not traffic.minds_order:
            if (<InFlight>path.in_flight).queueing(now_ns) > TOO_LATE:
                risk, late = WILL_NOT_DO, delay_by(path, now_ns)
        while to_all or is_spared and risk > ACCEPTED_RISK:
            safest, least = NOWHERE, 1
            for index in range(self.paths.count):
                path = &self.paths.each[index]
                if tried >> index & 1 or path.cost > self.paths.each[first].cost:
                    continue
                each = self.risk(path, is_watched, now_ns)
                if each < least and (to_all or may_take(path, envelope)):
                    if late == INFINITY or delay_by(path, now_ns) < late:
                        safest, least = index, each
            if safest == NOWHERE:
                break
            tried |= 1 << safest
            if to_all and least < max(WILL_NOT_DO, 1.01 * self.paths.each[first].risk) or (
                is_spared and self.affords(&self.paths.each[safest], envelope, length, now_ns)
            ):
                taken |= 1 << safest
            risk *= least
        return taken & ~(1 << first)

    cdef inline uint32_t runner_up(
        self, int first, const Envelope* envelope, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        """Likewise, in a bond. Which of two paths is the quicker is often a matter of chance."""
        cdef uint32_t others = self.cheapest(envelope, NULL, now_ns).eligible & ~(1 << first), index
        cdef double least = INFINITY
        cdef int best = NOWHERE
        for index in range(self.paths.count):
            if others >> index & 1 and delay_by(&self.paths.each[index], now_ns) < least:
                best, least = index, delay_by(&self.paths.each[index], now_ns)
        if best == NOWHERE or not self.affords(&self.paths.each[best], envelope, length, now_ns):
            return 0
        return 1 << best

    cdef inline bint affords(
        self, const Path* path, const Envelope* envelope, uint32_t length, int64_t now_ns
    ) noexcept nogil:
        cdef double allowed_bps = min(COPY_SHARE * (<Link>path.link).measured_bps, MAX_COPY_BPS)
        cdef double weight = <double>COPY_BPS / max(allowed_bps, <double>COPY_BPS)
        cdef Tokens* tokens = &self.to.budgets[envelope.traffic_class]
        cdef Tokens copy
        if trace != NULL:
            copy, tokens = tokens[0], &copy
        return take_tokens(tokens, &COPY_RATE, 8.0 * weight * length, now_ns)

    # Sending

    cdef void send(self, Envelope* envelope, const Packet* packet, int64_t now_ns) noexcept nogil:
        cdef uint32_t precedence = precedence_of(&envelope.traffic, False, False), index
        cdef Choice choice
        if trace != NULL or not self.queue.occupied:
            choice = self.choose(envelope, NULL, precedence + is_bulk(precedence), now_ns)
            self.note_contact(choice.will_do, now_ns)
        else:
            choice.path = NOWHERE
        if trace != NULL and self.is_bonded:  # it is decided only when the packet leaves the queue
            for index in range(self.paths.count):
                if choice.eligible >> index & 1:
                    admits(&self.paths.each[index], envelope, False, now_ns)
            return
        if trace == NULL:
            self.reviver.see(self.queue.memory, envelope, packet, self.cut_off_ns, now_ns)
        if choice.path != NOWHERE:
            self.transmit(choice.path, envelope[0], packet, NULL, now_ns)
        elif self.paths.count:
            self.queue.add(&envelope.traffic, packet, now_ns)
            if is_alone(&self.sending) or precedence < self.claiming:
                self.ask_for_turns()

    cdef void repair(self, Held* held, int64_t now_ns) noexcept nogil:
        """It takes over `held`."""
        self.repairs.queue.adopt(held, now_ns)
        self.repairs.ask_for_turns()

    cdef bint claim(self, int64_t now_ns) noexcept nogil:
        cdef Held* held = self.front(now_ns)
        cdef Choice choice
        cdef uint32_t index
        self.claiming = precedence_in(self.queue, held, self.repairs is None)
        if held == NULL:
            return False
        choice = self.choose(envelope_of(held), held, self.claiming, now_ns)
        for index in range(self.paths.count):
            if choice.wanted >> index & 1:
                claim_path(&self.paths.each[index], self.claiming, now_ns)
        self.fit(choice.eligible, now_ns)
        return True

    cdef Turn take_turn(self, int64_t now_ns) noexcept nogil:
        cdef Held* held = self.front(now_ns)
        cdef Choice choice
        if precedence_in(self.queue, held, self.repairs is None) != self.claiming:
            return CHANGED
        choice = self.choose(envelope_of(held), held, self.claiming, now_ns)
        self.note_contact(choice.will_do, now_ns)
        if choice.path != NOWHERE and self.is_too_late(choice.path, held, now_ns):
            self.queue.shed_front(traffic_of(held).is_bulk and not held.resends)
            return WENT_ON
        if choice.path != NOWHERE and held.fate == OVERDUE and not traffic_of(held).is_bulk:
            if not self.affords(
                &self.paths.each[choice.path], envelope_of(held), held.packet.length, now_ns
            ):
                choice.path, choice.due_ns = NOWHERE, now_ns + LOOK_AGAIN_NS
        if choice.path == NOWHERE:
            self.pacer.wake_by(choice.due_ns)
            return BLOCKED
        held = self.queue.take(now_ns)
        if held != NULL:
            self.transmit(choice.path, envelope_of(held)[0], &held.packet, held, now_ns)
        return WENT_ON

    cdef inline bint is_too_late(self, int index, const Held* held, int64_t now_ns) noexcept nogil:
        """For a bond's deadline. A packet has one try on a route that is itself too long."""
        cdef const Traffic* traffic = traffic_of(held)
        cdef double left = seconds(traffic.expires_ns - now_ns)
        cdef Path* path = &self.paths.each[index]
        if not (self.is_bonded and traffic.expires_ns):
            return False
        if not held.resends and seconds(traffic.expires_ns - held.sent_ns) < route_delay(path):
            return False
        return delay_by(path, now_ns) > left

    cdef inline Held* front(self, int64_t now_ns) noexcept nogil:
        cdef uint64_t carried = 0
        cdef uint32_t index
        cdef Held* held
        for index in range(self.paths.count if self.queue.sharing else 0):
            carried += carried_by(&self.paths.each[index])
        self.queue.follow(carried)
        held = self.queue.front(now_ns)
        while self.repairs is None and held != NULL:
            if self.arrived.has(key_of(envelope_of(held))):
                self.queue.forget_front()
            elif envelope_of(held).is_bonded and not self.is_bonded:
                self.queue.drop_front(NO_MEDIUM)
            else:
                break
            held = self.queue.front(now_ns)
        if self.repairs is None and self.queue.given_up:
            self.to.streams.gave_up_ns, self.queue.given_up = now_ns, 0
        return held

    cdef void transmit(
        self, int first, Envelope envelope, const Packet* packet, Held* held, int64_t now_ns
    ) noexcept nogil:
        """`held` is NULL, or holds the packet and is taken over."""
        cdef Path* path = &self.paths.each[first]
        cdef uint32_t resends = 0 if held == NULL else held.resends, copies = 0, index
        cdef ClassTally* tally = self.tallies.of(envelope.traffic_class)
        cdef bint goes = envelope.is_ordered or admits(path, &envelope, resends > 0, now_ns)
        if not envelope.number and trace == NULL:
            envelope.is_bonded = self.is_bonded
            envelope.policy = self.prefers.policy if self.is_bonded else envelope.policy
            if goes or not self.is_bonded:
                self.to.number(&envelope, now_ns)
        if envelope.wants_confirmation and trace == NULL:
            self.to.note_sending(&envelope, now_ns if held == NULL else held.sent_ns, now_ns)
        if not envelope.is_bonded and not resends:
            copies = self.copies(first, &envelope, packet.length, now_ns)
        elif envelope.traffic.is_opening and not resends and goes:
            copies = self.runner_up(first, &envelope, packet.length, now_ns)
        envelope.has_copies = copies != 0
        for index in range(self.paths.count if copies else 0):
            if copies >> index & 1 and admits(
                &self.paths.each[index], &envelope, self.is_spare(index, first), now_ns
            ):
                queue_for(&self.paths.each[index], envelope, packet, now_ns)
                tally.copies += 1
        if goes:
            tally.copies += 1
            tally.resent += resends > 0 and envelope.is_bonded
            count_on(&self.given[path.cost], packet.length, now_ns)
        if goes and self.prefers.policy != ALL_MEDIA:
            self.plan_repair(path, &envelope, resends, now_ns)
            send_by(path, &envelope, packet, held, now_ns)
            return
        if goes:
            queue_for(path, envelope, packet, now_ns)
        if held != NULL:
            let_go(held)

    cdef inline bint is_spare(self, int index, int first) noexcept nogil:
        if self.prefers.policy != ALL_MEDIA:
            return True
        return self.paths.each[index].risk > max(WILL_NOT_DO, self.paths.each[first].risk)

    cdef inline void plan_repair(
        self, const Path* path, Envelope* envelope, uint32_t resends, int64_t now_ns
    ) noexcept nogil:
        """Say whether it is kept until feedback comes. A later ACK stands for a lost one."""
        cdef const Traffic* traffic = &envelope.traffic
        cdef double quickest = INFINITY
        cdef uint32_t index, others = 0
        cdef Path* other
        for index in range(self.paths.count):
            other = &self.paths.each[index]
            if other != path and (envelope.is_bonded or other.cost <= path.cost):
                others += 1
                quickest = min(quickest, delay_by(other, now_ns) if traffic.expires_ns else 0.0)
        envelope.patient_until_ns = 0
        if others and traffic.expires_ns and traffic.is_bulk:
            envelope.patient_until_ns = traffic.expires_ns - nanoseconds(quickest + LAST_CHANCE)
        elif envelope.is_bonded and not traffic.is_bulk:  # no path had a shorter queue
            envelope.patient_until_ns = now_ns + (<InFlight>path.in_flight).expected_ns(now_ns)
        envelope.has_another_path = others and resends < MAX_OVERDUE + traffic.is_bulk
        envelope.is_kept = resends < MAX_REPAIRS and (traffic.is_bulk or not traffic.is_ack)
        if not envelope.is_bonded:
            envelope.is_kept = (
                others and self.to.heeds_silence and is_insured(envelope) and not path.exit.router
                and not (resends or envelope.has_copies or traffic.minds_order and traffic.is_ack)
            )
        elif traffic.expires_ns:
            envelope.transit_ns = min(
                nanoseconds(delay_by(path, now_ns)) + URGENT_OVERDUE_NS, traffic.expires_ns - now_ns
            )
        if envelope.is_ordered and not envelope.is_kept:
            self.to.streams.gave_up_ns = now_ns + 1

    # Upkeep

    cdef inline void fit(self, uint32_t eligible, int64_t now_ns) noexcept nogil:
        """The sizes fall slowly, so that flows which have grown on one path survive a move."""
        cdef double kept = 1 - seconds(now_ns - self.fitted_ns) / PEAK_MEMORY
        cdef double rate = 0, target = 0, depth = 0
        cdef Congestion* congestion
        cdef PyObject* link
        cdef uint32_t index
        for index in range(self.paths.count):
            link = self.paths.each[index].link
            congestion = &(<InFlight>self.paths.each[index].in_flight).congestion
            if eligible >> index & 1 and (<Link>link).ns_per_byte:
                rate, target = rate + 1e9 / (<Link>link).ns_per_byte, max(target, FIXED_QUEUE)
                depth = max(depth, 1)
            elif eligible >> index & 1:
                rate, target = rate + congestion.peak_rate, max(target, waiting_target(congestion))
                depth = QUEUE_DEPTH
        self.rate, self.target = max(rate, kept * self.rate), max(target, kept * self.target)
        self.fitted_ns = now_ns
        self.queue.fit(self.rate, self.target, (depth or QUEUE_DEPTH) * self.target)
        if self.repairs is None:
            self.queue.room = MAX_QUEUE_BYTES

    cdef inline void note_contact(self, bint has_contact, int64_t now_ns) noexcept nogil:
        if self.repairs is None or trace != NULL or has_contact == (not self.cut_off_ns):
            return
        if has_contact:
            self.reviver.wake(now_ns - self.cut_off_ns, now_ns)
        self.cut_off_ns = 0 if has_contact else now_ns
        self.wait_until(now_ns)

    cdef int64_t serve(self, int64_t now_ns) noexcept nogil:
        cdef Envelope anything
        cdef int64_t due_ns = NEVER
        if self.repairs is not None:
            memset(&anything, 0, sizeof(anything))
            self.note_contact(self.cheapest(&anything, NULL, now_ns).will_do, now_ns)
            due_ns = self.reviver.tick(self.queue, self.cut_off_ns != 0, now_ns)
        if self.queue.occupied:
            self.ask_for_turns()
        return due_ns


cdef inline bint may_take(const Path* path, const Envelope* envelope) noexcept nogil:
    if (<Link>path.link).current is None:
        return False
    return not envelope.is_limited or envelope.traffic.priority <= (<Link>path.link).worst_priority


cdef inline bint is_insured(const Envelope* envelope) noexcept nogil:
    """Whether a switched packet gets a second chance from us. Others have their own."""
    return not (envelope.traffic.is_bulk or envelope.is_note or envelope.wants_confirmation)
