"""What a train tells the routers that it reaches: its view, its card and its number."""

from collections.abc import Collection

from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.advert_format import Advert, Card, Exits, View
from trainrouterd.ritp.routing.adverts import Author

ONE_LINK = {"rate", "loss", "cost"}


class Announcer:
    def __init__(self, formation: str, incarnation: int, rescues: bool) -> None:
        self._formation, self._rescues = formation, rescues
        self._view_author, self._card_author = Author(incarnation), Author(incarnation)
        self._told: dict[Adjacency, dict[str, Advert]] = {}
        self.part: str | None = None
        """Our name while we are cut off from the formation's lead, which then speaks for it."""
        self.card: Card | None = None
        self.number: Advert | None = None

    def hear(self, advert: Advert) -> None:
        """Take back an advert of ours that a router holds, and that we must outrank."""
        (self._view_author if isinstance(advert.about, View) else self._card_author).hear(advert)

    def repeat(self) -> None:
        self._told.clear()

    def announce(
        self,
        firm: dict[str, Exits],
        spare: dict[str, Exits],
        adjacencies: Collection[Adjacency],
        is_narrow: bool,
        now: float,
    ) -> None:
        self._told = {adjacency: self._told.get(adjacency, {}) for adjacency in adjacencies}
        confirmed = [adjacency for adjacency in adjacencies if adjacency.confirmed]
        if not confirmed:
            return
        view = View.of(self._formation, firm, spare, is_narrow=is_narrow, rescues=self._rescues)
        if self.part:
            cars = self.card.cars if self.card else ()
            part = {"formation": self.part, "part_of": self._formation, "cars": cars}
            view = view.model_copy(update=part)
        self._view_author.say(view, now)
        if self.card:
            self._card_author.say(self.card, now)

        in_use = any(adjacency.monitor.liveness.is_in_use(now) for adjacency in confirmed)
        for adjacency in confirmed:
            told = self._told[adjacency]
            # A metered link carries each new view only when traffic may depend on it.
            thrifty = adjacency.terms.metered and not (in_use or adjacency.uses & ONE_LINK)
            views = [] if thrifty and "view" in told else [self._view_author.advert]
            facts = [] if self.part else [self._card_author.advert, self.number]
            for advert in filter(None, [*views, *facts]):
                if told.get(advert.about.kind) is not advert:
                    told[advert.about.kind] = advert
                    adjacency.tell(advert)
