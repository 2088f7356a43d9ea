# All that the fast path asks of the kernel. The simulator puts its own in place.

cdef Kernel LINUX = Kernel(
    clock_gettime, getrandom, timerfd_create, timerfd_settime,
    readv, writev, recv, recvmmsg, sendmsg,
)
cdef Kernel kernel = LINUX
cdef uint16_t last_id = <uint16_t>random_bits()  # of our own IP packets


def use_kernel(capsule):
    """Takes a capsule with a `Kernel`, or None for Linux. No pipeline may outlast its kernel."""
    global kernel, last_id
    kernel = LINUX if capsule is None else (<Kernel*>PyCapsule_GetPointer(capsule, "Kernel 1"))[0]
    last_id = <uint16_t>random_bits()


cdef inline int64_t monotonic_ns() noexcept nogil:
    cdef timespec time
    kernel.clock_gettime(CLOCK_MONOTONIC, &time)
    return to_ns(&time)


cdef inline int64_t wall_clock_ns() noexcept nogil:
    cdef timespec time
    kernel.clock_gettime(CLOCK_REALTIME, &time)
    return to_ns(&time)


cdef uint64_t random_bits() except? 0:
    cdef uint64_t bits = 0
    if kernel.getrandom(&bits, sizeof(bits), 0) < 0:
        raise OSError(errno, "cannot get random numbers")
    return bits
