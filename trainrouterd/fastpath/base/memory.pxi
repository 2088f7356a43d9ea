# One router's room for packets that outlive their cycle.

cdef enum:
    TRAINS_HELD_BYTES = 64 << 20
    RELAYS_HELD_BYTES = 256 << 20


cdef struct Account:
    size_t held_bytes, most_bytes
    bint is_closed


@cython.final
cdef class Memory:
    """Python may free it before the last packet, which then frees the account."""

    cdef Account* account

    def __cinit__(self):
        self.account = <Account*>allocate(1, sizeof(Account))
        self.account.most_bytes = TRAINS_HELD_BYTES

    def __dealloc__(self):
        if self.account != NULL:
            self.account.is_closed = True
            give_back(self.account, 0)

    @property
    def held_bytes(self):
        return self.account.held_bytes


cdef inline void give_back(Account* account, size_t size) noexcept nogil:
    account.held_bytes -= size
    if account.is_closed and not account.held_bytes:
        free(account)
