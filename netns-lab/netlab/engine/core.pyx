# cython: language_level=3, cdivision=True, boundscheck=False, wraparound=False
# cython: initializedcheck=False, auto_pickle=False
"""One extension module, with a file for each part. A packet is the `bytes` of an IPv4 packet.

The lab's links and the simulator's are the same code. All after them is the simulator's alone.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF, PyObject
from libc.errno cimport EAGAIN, EBADF, ENETUNREACH, errno
from libc.math cimport INFINITY, cbrt, ceil, floor
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc
from libc.string cimport memcpy, memset
from posix.time cimport CLOCK_MONOTONIC, itimerspec, timespec
from posix.types cimport clockid_t
from posix.uio cimport iovec

from array import array
from bisect import bisect_left, bisect_right
from collections import deque
from itertools import accumulate

include "../../../trainrouterd/fastpath/base/linux.pxi"
include "packets.pxi"

# Links
include "trace.pxi"
include "carrier.pxi"
include "bottleneck.pxi"
include "channel.pxi"

# The world of the routers
include "clock.pxi"
include "wires.pxi"
include "box.pxi"
include "kernel.pxi"

# Terminals, and what they send
include "terminal.pxi"
include "datagrams.pxi"
include "congestion.pxi"
include "scoreboard.pxi"
include "reassembly.pxi"
include "tcp.pxi"
