"""The trains as a wayside or ground router knows them: their blocks, and the ways to each."""

from collections.abc import Callable, Iterator, Sequence
from ipaddress import IPv4Network

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.fastpath.core import Policy, Tunnel
from trainrouterd.fastpath.tables import Way
from trainrouterd.ritp.choice.risk import DOUBTED, DOWN, STALLED, Offer, will_do
from trainrouterd.ritp.choice.selection import BONDS, SWITCHED, USES
from trainrouterd.ritp.choice.views import choice_in, firm_of
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.advert_format import Exit, View
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.node import Node
from trainrouterd.system.edges import random_below

FirstHop = Callable[[str, Policy], Way | None]
"""The way toward another router, if there is one that suits the policy."""


class Trains:
    def __init__(self, node: Node, first_hop: FirstHop) -> None:
        self._node, self._first_hop = node, first_hop
        self.blocks: dict[str, IPv4Network] = {}
        self.tunnels: dict[str, Tunnel] = {}
        """Of formations, and of their parts."""
        self.parts: dict[str, list[IPv4Network]] = {}
        self.reachable: set[str] = set()
        """Those that a packet from our LAN would reach now."""
        self.new_blocks: set[str] = set()
        """Formations whose blocks the fast path has yet to be given."""
        self.on_reach: Callable[..., None] = lambda block, reachable, then: then()
        """Sets the kernel's route to a block, and calls `then` once a new route is in place."""
        self._routed: dict[str, Callable[[], None]] = {}
        for formation, block in node.config.blocks.items():
            self.set_block(formation, block)

    def set_block(self, formation: str, block: IPv4Network) -> None:
        self._set_reachable(formation, False)
        self.blocks[formation] = block
        self.new_blocks.add(formation)
        if formation not in self.tunnels:
            self.tunnels[formation] = Tunnel(train_id(formation), self._node.epoch, to_train=True)

    def set_part(self, name: str, networks: list[IPv4Network]) -> bool:
        """Whether that is news. It has an epoch of its own: its car may have been the lead."""
        if name not in self.tunnels:
            self.tunnels[name] = Tunnel(train_id(name), random_below(1 << 24), to_train=True)
        before, self.parts[name] = self.parts.get(name), networks
        return networks != before

    def routes(self) -> Iterator[tuple[IPv4Network, Tunnel]]:
        for name, tunnel in self.tunnels.items():
            networks = [self.blocks[name]] if name in self.blocks else self.parts[name]
            yield from ((network, tunnel) for network in networks)

    def aim(self, formation: str, view: View | None, adjacencies: Sequence[Adjacency]) -> None:
        """Follow the train's view, as far as we know its exits to work."""
        if not (tunnel := self.tunnels.get(formation)):
            return
        adjacencies = sorted(adjacencies, key=lambda adjacency: not adjacency.confirmed)
        tunnel.is_narrow = bool(view and view.is_narrow)
        tunnel.heeds_silence = bool(view and view.rescues)
        tunnel.set_direct(adjacency.link for adjacency in adjacencies)
        for adjacency in adjacencies:
            adjacency.uses, adjacency.link.is_narrow = set(), tunnel.is_narrow
        choice, is_reached = choice_in(view), False
        for policy, offers in choice.items():
            found = self._found(offers, adjacencies, policy)
            if policy is Policy.ALL_MEDIA:
                is_reached = any(will_do(offer.risk) for offer in found)
            if policy not in BONDS and not any(will_do(offer.risk) for offer in found):
                listed = {offer.key for offer in found}  # the train may have told us of none
                others = [Offer(self._key(k), 0, len(found), STALLED) for k in adjacencies]
                found |= self._found(
                    [o for o in others if o.key not in listed], adjacencies, policy
                )
            tunnel.choose(policy, [offer.on(way) for offer, way in found.items()])
            firm = firm_of(policy, list(found)) if is_reached else []
            for adjacency in adjacencies:
                if self._key(adjacency) in firm:
                    adjacency.uses.add(USES[policy])
        if formation in self.blocks:
            self._set_reachable(formation, is_reached and formation not in self.new_blocks)

    def _key(self, adjacency: Adjacency) -> Key:
        """As the train knows it."""
        return Key(self._node.config.name, adjacency.terms.key.medium)

    def _found(
        self, offers: Sequence[Offer], own: Sequence[Adjacency], policy: Policy
    ) -> dict[Offer, Way]:
        """We may know first that a link is silent. The train may then have no way to say more."""
        found, doubt = dict[Offer, Way](), 0.0
        for offer in offers:
            link = next((each for each in own if self._key(each) == offer.key), None)
            risk = max(offer.risk, doubt)
            if link and not link.confirmed:
                risk = max(risk, DOWN if link.monitor.liveness.is_down else STALLED)
                if will_do(offer.risk) and not found and policy in SWITCHED:
                    doubt = DOUBTED
            for way in self.ways([link] if link else [], [offer.key], policy):
                found[offer._replace(risk=risk)] = way
        return found

    def ways(self, own: Sequence[Adjacency], exits: Sequence[Exit], policy: Policy) -> list[Way]:
        """`own` are those of our links to the train that may be used."""
        links, found = {each.terms.key.medium: each.link for each in own}, []
        for router, medium in exits:
            offer = Offer(Key(router, medium))
            if router == self._node.config.name:
                found += [offer.on(Way(links[medium]))] if medium in links else []
            elif way := self._first_hop(router, policy):
                found.append(offer.on(Way(way.link, tag_of(router), tag_of(medium))))
        return found

    def _set_reachable(self, formation: str, reachable: bool) -> None:
        def arrive() -> None:
            if self._routed.get(formation) is arrive:  # it may have gone again meanwhile
                self.reachable.add(formation)

        if reachable == (formation in self._routed):
            return
        if reachable:
            self._routed[formation] = arrive
        else:
            del self._routed[formation]
            self.reachable.discard(formation)
        self.on_reach(self.blocks[formation], reachable, arrive)
