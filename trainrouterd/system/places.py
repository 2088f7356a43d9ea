"""A service's places, such as its connections, shared among its clients. No I/O, and no clock.

A client may have any number while some are free. When none is, the client that has the most gives
one up to a newcomer: the one that has been idle longest. A place that is in use is given up only to
a client that has fewer. A stranger's place counts as several, so strangers go first.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass

STRANGER, KNOWN = 8, 1


@dataclass(eq=False)
class Place:
    client: Hashable
    end: Callable[[], object]
    """Called if it has to be given up."""
    is_busy: bool = False
    weight: int = STRANGER


class Places:
    def __init__(self, most: int) -> None:
        self.most, self._count = most, 0
        self._held: dict[Hashable, dict[Place, None]] = {}  # the longest unused first
        self._weights: Counter[Hashable] = Counter()

    def admit(self, place: Place) -> bool:
        if self._count >= self.most:
            if not (other := self._to_give_up(place)):
                return False
            self.release(other)
            other.end()
        self._add(place)
        return True

    def release(self, place: Place) -> bool:
        """Says whether it was still held."""
        if place not in (held := self._held.get(place.client, {})):
            return False
        del held[place]
        self._count -= 1
        self._weights[place.client] -= place.weight
        if not held:
            del self._held[place.client], self._weights[place.client]
        return True

    def note_use(self, place: Place, *, is_busy: bool, is_known: bool = False) -> None:
        """A place that has once been known stays so."""
        if self.release(place):
            place.is_busy, place.weight = is_busy, KNOWN if is_known else place.weight
            self._add(place)

    def _add(self, place: Place) -> None:
        self._held.setdefault(place.client, {})[place] = None
        self._count += 1
        self._weights[place.client] += place.weight

    def _to_give_up(self, newcomer: Place) -> Place | None:
        if not self._held:
            return None
        client = max(self._weights, key=self._weights.__getitem__)
        held = self._held[client]
        if idle := [place for place in held if not place.is_busy]:
            return max(idle, key=lambda place: place.weight)
        has_fewer = len(self._held.get(newcomer.client, ())) + 1 < len(held)
        return next(iter(held)) if has_fewer else None
