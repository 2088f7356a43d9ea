# The train as this car sees it, in the form that routing needs.
#
# Only the car where a packet sets out looks a formation up, to refuse an absent one at once and to
# note which formation was meant. The cars on the way go by the sign of the relative number.

cdef enum:
    MAX_RELATIVE = 63
    RELATIVE_NUMBERS = 2 * MAX_RELATIVE + 1
    CAR_NUMBERS = 256
    CAR_BITMAP = 32  # bytes, with a bit for each car number


cdef inline uint8_t car_of(uint32_t address) noexcept nogil:
    return <uint8_t>(address >> 8)


@cython.final
cdef class Directory:
    """Built from the address of this car's router, such as 10.64.2.1.

    `reach` is the highest relative number that has addresses.
    """

    cdef uint32_t router
    cdef int32_t reach
    cdef uint32_t tags[RELATIVE_NUMBERS]  # who holds each relative number; 0 for nobody
    cdef uint8_t cars[RELATIVE_NUMBERS][CAR_BITMAP]
    cdef int8_t sides[CAR_NUMBERS]  # for the cars of our own formation
    cdef public uint8_t radio_car  # the one through which this formation reaches the ground
    cdef public bint is_stray  # it stands inside another formation, and only passes packets on

    def __cinit__(self, uint32_t router, int32_t reach=MAX_RELATIVE):
        if not 0 <= reach <= MAX_RELATIVE:
            raise ValueError("the reach is from 0 to 63")
        self.router, self.reach = router, reach

    def add_formation(self, int relative, uint32_t tag, cars):
        """List a formation. Our own has its cars in order, from the low end."""
        cdef uint8_t car
        cdef int8_t side = LOW
        if abs(relative) > MAX_RELATIVE or not tag:
            raise ValueError("a formation needs a relative number within 63, and a tag")
        self.tags[relative + MAX_RELATIVE] = tag
        for car in cars:
            self.cars[relative + MAX_RELATIVE][car // 8] |= 1 << (car % 8)
            if relative == 0 and car == car_of(self.router):
                side = HIGH
            elif relative == 0:
                self.sides[car] = side

    cdef inline int32_t relative(self, uint32_t address) noexcept nogil:
        return <int32_t>(address >> 16) - <int32_t>(self.router >> 16)

    cdef inline bint on_board(self, uint32_t address) noexcept nogil:
        return -self.reach <= self.relative(address) <= self.reach

    cdef inline bint is_coupled(self, uint32_t address) noexcept nogil:
        return self.relative(address) and self.on_board(address)

    cdef inline bint in_this_car(self, uint32_t address) noexcept nogil:
        return address >> 8 == self.router >> 8

    cdef inline uint32_t router_of(self, uint8_t car) noexcept nogil:
        return self.router & 0xffff00ffU | <uint32_t>car << 8

    cdef inline bint is_from_another_router(self, const Packet* packet) noexcept nogil:
        """Whether it is a note for ours, from that of another car of our formation."""
        return (
            protocol_of(packet) == BETWEEN_CARS
            and destination_of(packet) == self.router
            and source_of(packet) == self.router_of(car_of(source_of(packet)))
            and not is_fragment(packet)
        )

    cdef inline bint is_between_routers(self, const Packet* packet) noexcept nogil:
        """Whether it is a note or a lending frame, for any car. Terminals have other numbers."""
        return (
            protocol_of(packet) in (BETWEEN_CARS, LENDING)
            and not is_zoned(packet)
            and <uint8_t>source_of(packet) == <uint8_t>self.router
            and <uint8_t>destination_of(packet) == <uint8_t>self.router
        )

    cdef inline uint32_t own_tag(self) noexcept nogil:
        return self.tags[MAX_RELATIVE]

    cdef inline Drop look_up(self, uint32_t address, uint32_t* tag) noexcept nogil:
        """Find the formation that now holds an on-board address."""
        cdef int32_t index = self.relative(address) + MAX_RELATIVE
        cdef uint8_t car = car_of(address)
        tag[0] = self.tags[index]
        if not tag[0]:
            return NO_FORMATION
        return PASS if self.cars[index][car // 8] & 1 << (car % 8) else NO_CAR

    cdef inline int32_t side_toward(self, uint32_t address) noexcept nogil:
        """LOW or HIGH; HERE for this car, and for a car that our formation lacks."""
        cdef int32_t relative = self.relative(address)
        if relative:
            return HIGH if relative > 0 else LOW
        return self.sides[car_of(address)]

    cdef inline int32_t side_of_radio(self) noexcept nogil:
        return self.sides[self.radio_car]
