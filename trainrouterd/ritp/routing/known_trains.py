"""The trains as a wayside or ground router knows them: their blocks, and the ways to each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from ipaddress import IPv4Network

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.fastpath.core import Policy, Tunnel
from trainrouterd.fastpath.tables import Way
from trainrouterd.ritp.choice.selection import BONDS, USES
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.advert_format import Exit, View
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
        tunnel.rescues = bool(view and view.rescues)
        tunnel.set_direct(adjacency.link for adjacency in adjacencies)
        for adjacency in adjacencies:
            adjacency.uses, adjacency.link.is_narrow = set(), tunnel.is_narrow
        firm_exits, spare_exits = (view.all_firm, view.all_spare) if view else ({}, {})
        confirmed = [each for each in adjacencies if each.confirmed]
        with_feedback = [each for each in adjacencies if each.has_feedback]
        not_down = [each for each in with_feedback if not each.monitor.liveness.is_down]
        working, stalled_too = partial(self.ways, confirmed), partial(self.ways, not_down)
        every = working(firm_exits.get("duplicate", ()), Policy.ALL_MEDIA)
        anything = [Way(each.link) for each in confirmed or adjacencies]

        for policy, use in USES.items():
            listed = use if use in firm_exits or policy in BONDS else "rate"  # by an older train
            exits, spares = firm_exits.get(listed, ()), spare_exits.get(listed, ())
            spare: list[Way] = []
            if policy in BONDS:
                firm, spares = stalled_too(exits, policy), ()
            elif policy is Policy.ALL_MEDIA:
                firm, spares = every or anything, exits + spares
            else:
                chosen = working(exits + spares, policy)
                if not working(exits, policy):  # until the train has noticed, and chosen again
                    chosen = chosen or every or stalled_too(exits, policy)
                    if tunnel.rescues:  # its choice may only have stalled, and the others ended
                        spares = exits + spares
                firm, spare = chosen[: len(exits) or 1] or anything, chosen[len(exits) or 1 :]
            silent_too = self.ways(with_feedback, spares, policy)
            spare += [way for way in silent_too if way not in firm + spare]
            tunnel.choose(policy, firm, spare)
            for adjacency in adjacencies:
                if every and Way(adjacency.link) in firm:
                    adjacency.uses.add(use)
        if formation in self.blocks:
            self._set_reachable(formation, bool(every) and formation not in self.new_blocks)

    def ways(self, own: Sequence[Adjacency], exits: Sequence[Exit], policy: Policy) -> list[Way]:
        """`own` are those of our links to the train that may be used."""
        links, found = {each.terms.key.medium: each.link for each in own}, []
        for router, medium in exits:
            if router == self._node.config.name:
                found += [Way(links[medium])] if medium in links else []
            elif way := self._first_hop(router, policy):
                found.append(Way(way.link, tag_of(router), tag_of(medium)))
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
