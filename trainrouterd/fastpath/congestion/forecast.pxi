# How long a datagram that is sent now will queue on its way.
#
# Feedback is a round trip old, and says nothing of what has been sent since. So we take the
# bottleneck as one queue, and follow it: it serves what is in flight at the rate at which it has
# lately served us, while it had something of ours to serve.

cdef double SERVICE_MEMORY = 0.05  # seconds of service
cdef double SERVICE_FADES = 1  # seconds, after which probes count for more
cdef double PROBES_WEIGHT = 0.005  # as much as this many seconds of service


cdef struct Forecast:
    double probed_rate  # bytes a second
    double served_bytes, served_time, served_at
    double left_at  # when the newest confirmed datagram left the queue
    double free_at  # when all that has been sent will have left it
    double burst_start, burst_bytes  # since it last seemed empty


cdef inline double service_rate(const Forecast* forecast) noexcept nogil:
    return (
        (forecast.served_bytes + PROBES_WEIGHT * forecast.probed_rate)
        / (forecast.served_time + PROBES_WEIGHT)
    )


cdef inline void forecast_sending(Forecast* forecast, uint32_t size, double now) noexcept nogil:
    if forecast.free_at <= now:
        forecast.free_at, forecast.burst_start, forecast.burst_bytes = now, now, 0
    forecast.burst_bytes += size
    forecast.free_at += size / service_rate(forecast)


cdef inline void forecast_delivery(
    Forecast* forecast, const Sample* sample, double queued, double now
) noexcept nogil:
    cdef double sent = now - sample.round_trip, left_at = sent + queued
    cdef double time = max(0.0, left_at - max(forecast.left_at, sample.first_sent))
    cdef double kept = exp(-(now - forecast.served_at) / SERVICE_FADES), rate
    if sample.size >= FULL_FROM_BYTES:
        kept *= exp(-time / SERVICE_MEMORY)
    forecast.served_bytes, forecast.served_at = kept * forecast.served_bytes, now
    forecast.served_time *= kept
    if sample.size >= FULL_FROM_BYTES:
        forecast.served_bytes += sample.size
        forecast.served_time += time
    rate = service_rate(forecast)
    forecast.left_at, forecast.free_at = left_at, left_at + sample.in_flight / rate
    if forecast.burst_start > sent:
        forecast.free_at = max(forecast.free_at, forecast.burst_start + forecast.burst_bytes / rate)
