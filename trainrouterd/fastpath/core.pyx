# cython: language_level=3, cdivision=True, boundscheck=False, wraparound=False
# cython: initializedcheck=False, auto_pickle=False
"""The per-packet path: one extension module, with a file for each stage.

Rules for every included file:

- A function that touches a packet is `noexcept nogil`. It creates no Python object.
- A stage returns `PASS` or the reason for a drop. Only the caller that stops the packet counts it.
- Bytes from the network are read through a `Cursor`. Only a header that `parse` or
  `transport_header_length` has found whole is used in place, by its named fields.
- A stage that sends, counts or spends anything must not do so while `trace` is set.
- A folder uses only the folders that are included before it.
- An array of `PyObject*` borrows from a Python container beside it, which keeps the objects alive.
"""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.ref cimport PyObject
from libc.errno cimport EAGAIN, EINVAL, EIO, EMSGSIZE, ENOBUFS, EPIPE, errno
from libc.math cimport INFINITY, exp, fabs, ldexp, sqrt
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy, memset
from posix.time cimport CLOCK_MONOTONIC, CLOCK_REALTIME, clock_gettime, itimerspec, timespec
from posix.types cimport clockid_t
from posix.uio cimport iovec, readv, writev
from posix.unistd cimport close

from trainrouterd.fastpath import tables

# Linux, drops, small data structures, and the way back to Python
include "base/linux.pxi"
include "base/kernel.pxi"
include "base/bytes.pxi"
include "base/cursor.pxi"
include "base/drops.pxi"
include "base/trace.pxi"
include "base/memory.pxi"
include "base/ranges.pxi"
include "base/seen.pxi"
include "base/recent.pxi"
include "base/tokens.pxi"
include "base/meter.pxi"
include "base/ring.pxi"
include "base/pacer.pxi"
include "base/events.pxi"
include "base/pauses.pxi"

# IPv4 packets: reading, cutting, rewriting and joining them
include "ip/zone_rules.pxi"
include "ip/packet.pxi"
include "ip/options.pxi"
include "ip/checksum.pxi"
include "ip/segment.pxi"
include "ip/mtu.pxi"
include "ip/icmp.pxi"
include "ip/gateway.pxi"
include "ip/trdp.pxi"
include "ip/rewrite.pxi"
include "ip/merge.pxi"
include "ip/tcp.pxi"
include "ip/zone_header.pxi"

# Who may send how much
include "limits/rank.pxi"
include "limits/limit.pxi"
include "limits/share.pxi"

# Devices and sockets
include "ports/capture.pxi"
include "ports/port.pxi"
include "ports/local.pxi"
include "ports/lan.pxi"
include "ports/arp.pxi"
include "ports/tap.pxi"
include "ports/udp.pxi"
include "ports/tcp.pxi"
include "ports/context.pxi"

# How much a link may have in flight
include "congestion/delay.pxi"
include "congestion/others.pxi"
include "congestion/forecast.pxi"
include "congestion/policer.pxi"
include "congestion/window.pxi"
include "congestion/arrivals.pxi"

# Where packets wait, for a link or a cable
include "queue/traffic.pxi"
include "queue/held.pxi"
include "queue/flows.pxi"
include "queue/queue.pxi"

# One sealed link over a radio
include "link/classify.pxi"
include "link/gcm.pxi"
include "link/seal.pxi"
include "link/reassembly.pxi"
include "link/session.pxi"
include "link/note.pxi"
include "link/envelope.pxi"
include "link/marks.pxi"
include "link/in_flight.pxi"
include "link/link.pxi"

# Networks that are kept apart
include "zones/hosts.pxi"
include "zones/zone.pxi"
include "zones/conversations.pxi"
include "zones/allowed.pxi"
include "zones/names.pxi"

# Along the train
include "formation/directory.pxi"
include "formation/groups.pxi"
include "formation/wire.pxi"
include "formation/carrier.pxi"
include "formation/record.pxi"
include "formation/parts.pxi"
include "formation/cable.pxi"
include "formation/keepalives.pxi"
include "formation/window.pxi"
include "formation/unconfirmed.pxi"
include "formation/received.pxi"
include "formation/intercar.pxi"
include "formation/members.pxi"
include "formation/multicast.pxi"

# Another car's radio as one of ours
include "lending/frames.pxi"
include "lending/channels.pxi"
include "lending/lending.pxi"

# The links together: scheduling and relaying
include "ritp/path.pxi"
include "ritp/relayed.pxi"
include "ritp/origins.pxi"
include "ritp/streams.pxi"
include "ritp/revive.pxi"
include "ritp/destination.pxi"
include "ritp/lane.pxi"
include "ritp/reorder.pxi"
include "ritp/tunnel.pxi"
include "ritp/resend.pxi"
include "ritp/dispatch.pxi"
include "ritp/ritp.pxi"

# What joins them
include "routing.pxi"
include "pipeline.pxi"
include "dry_run.pxi"
