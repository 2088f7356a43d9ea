"""How the adverts about one formation's lease rank. No I/O, and no clock.

From the lowest:

| Advert | Serial | Incarnation, from bit 32 | Below bit 32 |
|---|---|---|---|
| A request | 0 | 0 | The block that the train holds, or a time |
| A guess, by a ground router that may have lost leases | 0 | 1 | The block |
| A block given back on the train's word | 0 | `STATED` | The block |
| An ordinary lease | 1 | 0 | The block |

So a lease that turns up again, on a disk or in another router, replaces what was made up meanwhile.
Routers of every release pass these on whole, since they use no field of their own. An older one
drops only the size of the block from a request.
"""

from ipaddress import IPv4Address, IPv4Network

from trainrouterd.ritp.link.advert_format import Advert, Lease

ADDRESS_BITS = 32
GUESSED, STATED = 1, 1 << 16


def _lease(formation: str, block: IPv4Network, serial: int, standing: int) -> Advert:
    incarnation = standing << ADDRESS_BITS | int(block[0])
    about = Lease(formation=formation, block=block)
    return Advert(serial=serial, incarnation=incarnation, about=about)


def request(formation: str, held: IPv4Network) -> Advert:
    about = Lease(formation=formation, held_prefix=held.prefixlen)
    return Advert(serial=0, incarnation=int(held[0]), about=about)


def held_in(request: Advert) -> IPv4Address:
    """If the request names no block, this is no address of any pool."""
    return IPv4Address(request.incarnation % (1 << ADDRESS_BITS))


def guessed(formation: str, block: IPv4Network) -> Advert:
    return _lease(formation, block, 0, GUESSED)


def stated(formation: str, block: IPv4Network) -> Advert:
    return _lease(formation, block, 0, STATED)


def ordinary(formation: str, block: IPv4Network) -> Advert:
    return _lease(formation, block, 1, 0)


def moved(lease: Advert, block: IPv4Network) -> Advert:
    """It outranks the lease, and is of the same kind."""
    return _lease(lease.about.owner, block, lease.serial, (lease.incarnation >> ADDRESS_BITS) + 1)


def firmness(lease: Advert) -> int:
    """0 for a guess, 1 for the train's word, and 2 for an ordinary lease."""
    return 2 if lease.serial else int(lease.incarnation >> ADDRESS_BITS >= STATED)
