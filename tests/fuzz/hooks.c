/* Linked into the fuzzer's build of the fast path: its coverage, and a clock and chance that repeat.
 *
 * gcc can call a function in each basic block, but libFuzzer takes only counters. This joins them.
 */

#include <stdint.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <sys/uio.h>
#include <time.h>

enum { COUNTER_BITS = 16, NS_PER_S = 1000000000 };

uint8_t counters[1 << COUNTER_BITS];
const size_t counter_count = sizeof counters;

/* A block is known by its distance from here, which is the same wherever the module is loaded. */
__attribute__((visibility("hidden"))) void __sanitizer_cov_trace_pc(void) {
    uint32_t block = (uintptr_t)__builtin_return_address(0) - (uintptr_t)__sanitizer_cov_trace_pc;
    uint8_t *counter = &counters[block * 0x9e3779b1u >> (32 - COUNTER_BITS)];
    *counter += *counter < UINT8_MAX;
}

int64_t now_ns = 1000 * (int64_t)NS_PER_S;

static int read_clock(clockid_t clock, struct timespec *time) {
    *time = (struct timespec){now_ns / NS_PER_S, now_ns % NS_PER_S};
    return 0;
}

static ssize_t draw(void *buffer, size_t length, unsigned flags) {
    static unsigned state = 1;
    for (size_t at = 0; at < length; at++)
        ((uint8_t *)buffer)[at] = rand_r(&state);
    return length;
}

/* A `Kernel`, as trainrouterd/fastpath/base/linux.pxi lays it out. */
void *const steady_kernel[] = {
    read_clock, draw, timerfd_create, timerfd_settime, readv, writev, recv, recvmmsg, sendmsg,
};
