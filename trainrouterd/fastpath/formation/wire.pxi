# What neighbouring cars send each other. docs/wire-formats.md gives the layout.

cdef enum:
    CAR_VERSION = 1

    CAR_PREFIX = 2  # the version and the kind
    PLAIN_HEADER = 8
    NUMBERED_HEADER = 12
    CAR_PART_HEADER = 14
    KEEPALIVE_LENGTH = 3

    # Kinds. The first release knows those up to CAR_PLAIN + CAR_PENDING.
    CAR_HELLO = 1
    CAR_PLAIN = 2
    CAR_NUMBERED = 4
    CAR_PART = 6
    CAR_PENDING = 1  # added to any of those three, if the packet's checksum is
    CAR_POLL = 8
    CAR_FEEDBACK = 9
    CAR_KEEPALIVE = 10

    # A numbered datagram's word for the hops also has these.
    CAR_HOPS = 0x0fff
    WANTS_FEEDBACK = 0x1000
    CAR_PRIORITY_SHIFT = 13

    # A keepalive's flags
    HEARS_YOU = 1
    WANTS_ANSWER = 2
    OTHER_CABLE_LAGS = 4

    OUTER_HEADERS = 40 + UDP_HEADER  # with IPv6
    NETWORK_CONTROL = 48  # the DSCP of all that is no packet: CS6
    MAX_CABLES = 2  # on one side

HELLO_PREFIX = bytes([CAR_VERSION, CAR_HELLO])
HELLO_DSCP = NETWORK_CONTROL
INTER_CAR_OVERHEAD = OUTER_HEADERS + NUMBERED_HEADER


# What follows the prefix. Which fields a datagram has depends on its kind.
cdef struct CarHeader:
    uint32_t hops, tag, number
    uint8_t flags


cdef inline bint read_car_header(Cursor* datagram, uint8_t kind, CarHeader* header) noexcept nogil:
    """False if the kind is unknown, or the datagram is too short for it."""
    header[0] = CarHeader(0, 0, 0, 0)
    if CAR_PLAIN <= kind <= CAR_POLL:
        header.hops = read16(datagram)
        header.tag = read32(datagram)
        if kind >= CAR_NUMBERED:
            header.number = read32(datagram)
    elif kind == CAR_KEEPALIVE:
        header.flags = read8(datagram)
    else:
        return kind == CAR_FEEDBACK and bytes_left(datagram)
    return is_valid(datagram)


cdef inline uint8_t* put_car_prefix(uint8_t* at, uint8_t kind) noexcept nogil:
    return put8(put8(at, CAR_VERSION), kind)
