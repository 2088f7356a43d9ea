# Finds a policer, or a buffer so shallow that it overflows before any delay shows.
#
# Radios lose datagrams when they are not full, so loss alone must not slow us. When it rises, we
# make a trial: we send no faster than datagrams have been arriving. If the loss goes, it was ours,
# and that rate stays as a ceiling which creeps up. If it stays, we note it as the radio's. Loss may
# also have ended by itself, so after the first trial the ceiling rises fast.

cdef double LOSS_ROUND = 0.2
cdef int ROUND_DATAGRAMS = 30
cdef double NOTABLE_LOSS = 0.02
cdef int NOTABLE_DATAGRAMS = 6
cdef double OUTAGE = 0.1  # a policer lets something through more often than this
cdef double POLICER_MEMORY = 30
cdef double MIN_CEILING = 8000  # bytes a second


cdef struct Policer:
    double ceiling  # bytes a second, or 0 for none
    double growth  # of the ceiling, in each round
    double radio_loss
    double trial_loss  # what began the trial, or 0 if there is none
    int confirmations
    double sure_until  # till then, a lull in the traffic changes nothing
    bint was_losing  # in the last round
    double last_delivered  # when it was sent
    # This round, of the datagrams that were sent in it
    double start, first_sent, last_sent
    double delivered_bytes
    int delivered, lost


cdef inline void count_fate(Policer* policer, double sent, uint32_t size, bint lost) noexcept nogil:
    if not lost:
        policer.last_delivered = max(policer.last_delivered, sent)
    elif sent > policer.last_delivered + OUTAGE:
        policer.was_losing = False
        start_round(policer, sent + OUTAGE)
    if sent < policer.start:
        return
    if not policer.delivered + policer.lost:
        policer.first_sent = sent
    policer.last_sent = max(policer.last_sent, sent)
    if lost:
        policer.lost += 1
    else:
        policer.delivered += 1
        policer.delivered_bytes += size


cdef void review_loss(Policer* policer, double now) noexcept nogil:
    cdef double count = policer.delivered + policer.lost, loss, rate, expected
    cdef double span = policer.last_sent - policer.first_sent
    if span < LOSS_ROUND or count < ROUND_DATAGRAMS:
        return
    loss, rate = policer.lost / count, policer.delivered_bytes / span
    expected = policer.radio_loss * count
    if policer.trial_loss:
        if count * policer.trial_loss < 2 * NOTABLE_DATAGRAMS and span < 10 * LOSS_ROUND:
            return
        end_trial(policer, loss)
    elif policer.lost > expected + 3 * sqrt(expected) + NOTABLE_LOSS * count:
        if policer.lost < NOTABLE_DATAGRAMS and span < 5 * LOSS_ROUND:
            return
        if policer.lost >= NOTABLE_DATAGRAMS and (policer.was_losing or policer.ceiling):
            policer.trial_loss = loss
            policer.ceiling = max(MIN_CEILING, 0.97 * rate / (1 - policer.radio_loss))
        policer.was_losing = True
    else:
        policer.was_losing = False
        if loss < policer.radio_loss or not policer.ceiling:  # or it creeps up with the ceiling
            policer.radio_loss += (loss - policer.radio_loss) / 8
        if policer.ceiling < 2 * rate or now > policer.sure_until:
            policer.ceiling *= 1 + policer.growth
            policer.growth = min(1.5 * policer.growth, 1 if policer.confirmations == 1 else 0.25)
        if policer.ceiling > 4 * rate and now > policer.sure_until:
            policer.ceiling = policer.confirmations = 0
    start_round(policer, now)


cdef inline void forget_losses(Policer* policer, double until) noexcept nogil:
    """Their cause has gone."""
    memset(policer, 0, sizeof(Policer))
    policer.start = until


cdef inline void start_round(Policer* policer, double now) noexcept nogil:
    policer.start, policer.delivered_bytes = now, 0
    policer.delivered = policer.lost = 0


cdef inline void end_trial(Policer* policer, double loss) noexcept nogil:
    if loss < (policer.trial_loss + 2 * policer.radio_loss) / 3:
        policer.confirmations += 1
        policer.sure_until = policer.start + POLICER_MEMORY * (policer.confirmations > 1)
        policer.growth = 0.25 if policer.confirmations == 1 else 0.002
    else:
        policer.radio_loss = min((policer.trial_loss + loss) / 2, 0.9)
        policer.ceiling = policer.confirmations = 0
    policer.trial_loss = 0
