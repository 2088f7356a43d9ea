"""An adjacent wayside or ground router, and the ways to it by each policy."""

from trainrouterd.fastpath.core import Policy
from trainrouterd.fastpath.tables import Way
from trainrouterd.ritp.choice.risk import Choice
from trainrouterd.ritp.choice.selection import USES, Selector, log_switches
from trainrouterd.ritp.choice.views import firm_of
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.peer import Peer
from trainrouterd.ritp.routing import paths


def ways_of(choice: Choice, adjacencies: dict[Key, Adjacency]) -> dict[Policy, list[Way]]:
    """It also tells each link what it is chosen for."""
    firm = {USES[policy]: firm_of(policy, offers) for policy, offers in choice.items()}
    for key, adjacency in adjacencies.items():
        adjacency.uses = {use for use, keys in firm.items() if key in keys}
    return {
        policy: [offer.on(Way(adjacencies[offer.key].link)) for offer in offers]
        for policy, offers in choice.items()
    }


class Neighbour:
    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self._selector = Selector()
        self.ways: dict[Policy, list[Way]] = {}
        self.cost: int | None = None

    def review(self, now: float) -> bool:
        """Say whether the ways or the cost have changed."""
        # If each end calls the other on one medium, either link will do.
        adjacencies = {
            k.terms.key: k
            for k in sorted(self.peer.adjacencies.values(), key=lambda k: k.confirmed)
        }
        links = [
            adjacency.candidate(now)._replace(reaches_ground=True)
            for adjacency in adjacencies.values()
        ]
        switches = self._selector.review(links, now)
        if len(links) > 1:
            log_switches(f"to {self.peer.holder.name}", switches)
        costs = [
            paths.link_cost(link, adjacencies[link.key].monitor.liveness.round_trip_s or 0)
            for link in links
            if link.confirmed
        ]
        before = self.ways, self.cost
        self.ways = ways_of(self._selector.choice, adjacencies)
        self.cost = paths.steadied(min(costs), self.cost) if costs else None
        return (self.ways, self.cost) != before
