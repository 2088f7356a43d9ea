"""A wayside or ground router's side of RITP: it spreads adverts, and sets its tunnels from them."""

import logging
from collections.abc import Callable, Collection
from ipaddress import IPv4Network
from typing import Any

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.fastpath.core import Drop, Policy, Routes, Tunnel
from trainrouterd.fastpath.tables import Span, Way, span_of
from trainrouterd.ritp.choice.holding import HoldingTable
from trainrouterd.ritp.choice.recorder import Recorder
from trainrouterd.ritp.choice.risk import will_do
from trainrouterd.ritp.choice.selection import BONDS
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.advert_format import (
    MAX_ADVERTS,
    MAX_GROUNDS,
    Advert,
    Card,
    Exit,
    Lease,
    Number,
    Reach,
    Router,
    View,
)
from trainrouterd.ritp.link.candidate import Key
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.link.peer import Peer
from trainrouterd.ritp.link.wire import LeadError
from trainrouterd.ritp.routing import leases, parts, paths
from trainrouterd.ritp.routing.adverts import Author
from trainrouterd.ritp.routing.claims import RadioNames, may_say
from trainrouterd.ritp.routing.known_trains import Trains
from trainrouterd.ritp.routing.neighbour import Neighbour
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

EVERYWHERE = IPv4Network("0.0.0.0/0")
ZONES = IPv4Network("0.0.0.0/32")  # a train's zones lead to the router that serves this
GONE_S = 2.0  # after which we tell the others that a train is no longer here
NEW_BLOCKS_S = 0.05  # so that a fleet's worth of leases rebuilds the routes only a few times


def _no_block(formation: str) -> RefusedError:
    return RefusedError(f"formation {formation} has no block; add it to [blocks], or add [pool]")


class Network:
    block = None
    connected = is_part = False

    def __init__(self, node: Node, table: HoldingTable) -> None:
        self._node, self._table, self._config = node, table, node.config
        self._recorder, self._author = Recorder(), Author(node.incarnation)
        self._adverts: dict[tuple[str, str], Advert] = {}
        self._routers: dict[str, Router] = {}
        self._neighbours: dict[str, Neighbour] = {}
        self._adjacent_trains: dict[str, Peer] = {}
        self._parts: dict[str, set[str]] = {}  # by formation
        self._confirmed: dict[Peer, dict[Adjacency, tuple[bool, bool]]] = {}
        self._to_router: dict[str, Tunnel] = {}
        self._paths: dict[str, paths.Path] = {}
        self._radios = RadioNames()
        self._bondable: set[str] = set()  # routers whose paths pass no older one
        self.grounds: list[str] = []  # those in reach, the nearest first
        self._reach = Author(node.incarnation)
        node.ritp.joins_trains = node.config.role == "wayside" and node.config.ritp.between_trains
        self._new_blocks = Alarm(self._set_routes)
        self.trains = Trains(node, self._first_hop)
        self.on_fact: Callable[[Advert], None] = lambda advert: None
        """Told of each new card, number and lease."""
        self.grant: Callable[[str], None] = self._ask_for_lease
        self._advertise(monotonic())

    def close(self) -> None:
        self._new_blocks.cancel()

    def follow_settings(self) -> None:
        for formation, block in self._config.blocks.items():
            self._take_lease(formation, block)

    @property
    def peers(self) -> dict[str, Peer]:
        trains = {f"formation {name}": peer for name, peer in self._adjacent_trains.items()}
        return {name: each.peer for name, each in self._neighbours.items()} | trains

    def is_near(self, router: str | None, medium: str) -> bool:
        return True

    def is_inside_section(self, link: Key) -> bool:
        return False

    def hear_of_lead(self, has_lead: bool) -> None:
        pass

    def admit(self, holder: Holder, held: IPv4Network | None, is_part: bool = False) -> Peer:
        """A train that we have no block for asks for the one that it holds."""
        formation, blocks = holder.formation, self.trains.blocks
        if held and holder.role == "car" and formation and formation not in blocks:
            self.introduce(leases.request(formation, held))
            if formation not in blocks and self._config.role != "ground":
                raise _no_block(formation)
        if is_part and holder.role == "car" and formation:
            if formation not in blocks or not parts.is_in_contact(self.view(formation)):
                raise LeadError(f"no other car of {formation} is in contact", has_lead=False)
            self._parts.setdefault(formation, set()).add(
                name := parts.part_name(formation, holder.name)
            )
            return self._train(name, holder, blocks[formation])
        return self.peer_for(holder)

    def _train(self, name: str, holder: Holder, block: IPv4Network) -> Peer:
        if name not in self._adjacent_trains:
            self._adjacent_trains[name] = Peer(self._node, self, holder, block, name)
        return self._adjacent_trains[name]

    def peer_for(self, holder: Holder, block: IPv4Network | None = None) -> Peer:
        formation = holder.formation
        if holder.role == "car" and formation:
            if formation not in self.trains.blocks:
                self.grant(formation)
            if formation not in self.trains.blocks:
                raise _no_block(formation)
            return self._train(formation, holder, self.trains.blocks[formation])
        if (
            holder.role not in ("wayside", "ground")
            or formation
            or holder.name == self._config.name
        ):
            raise RefusedError(f"{holder} is no car of a formation, nor another router")
        if holder.name not in self._neighbours:
            self._neighbours[holder.name] = Neighbour(Peer(self._node, self, holder))
        return self._neighbours[holder.name].peer

    def _ask_for_lease(self, formation: str) -> None:
        """The train is refused for now, and will call again."""
        self._adverts.pop(("lease", formation), None)
        self.introduce(
            Advert(serial=0, incarnation=int(monotonic()), about=Lease(formation=formation))
        )

    # Adverts

    def hear(self, peer: Peer, adjacency: Adjacency, advert: Advert) -> None:
        about, known, formation = advert.about, self._adverts.get(advert.key), peer.holder.formation
        part = peer.train if peer.train != formation else None
        if isinstance(about, Reach) or (formation and not may_say(peer.holder, about, part)):
            self._node.pipeline.drops.count(Drop.BAD_CONTROL)
        elif advert.key == ("router", self._config.name):
            self._author.hear(advert)
        elif known and known.rank > advert.rank:
            if known.incarnation != advert.incarnation:
                adjacency.tell(known)
        else:
            self.introduce(advert, peer)

    def introduce(self, advert: Advert, came_from: Peer | None = None) -> None:
        """Take an advert if it is news, and pass it on."""
        about, known = advert.about, self._adverts.get(advert.key)
        if known.rank >= advert.rank if known else len(self._adverts) >= MAX_ADVERTS:
            return
        self._adverts[advert.key] = advert
        listeners = [neighbour.peer for neighbour in self._neighbours.values()]
        if isinstance(about, Number) and about.formation in self._adjacent_trains:
            listeners.append(self._adjacent_trains[about.formation])
        for adjacency in (
            k for peer in listeners if peer is not came_from for k in peer.adjacencies.values()
        ):
            adjacency.tell(advert)

        if isinstance(about, Router):
            self._routers[about.name] = about
            self._find_paths()
        elif isinstance(about, View):
            if about.part_of:
                self._parts.setdefault(about.part_of, set()).add(about.formation)
            self._follow_parts(about.part_of or about.formation)
            self._aim_at_train(about.formation)
        else:
            if (
                isinstance(about, Lease)
                and about.block
                and about.formation not in self._config.blocks
            ):
                self._take_lease(about.formation, about.block)
            elif isinstance(about, Card):
                self._radios.hear(about)
                self._follow_parts(about.formation)
            self.on_fact(advert)

    def _take_lease(self, formation: str, block: IPv4Network) -> None:
        if self.trains.blocks.get(formation) != block:
            for name in (formation, *self._parts.get(formation, ())):
                self._forget(name)  # its links were given another block
            self.trains.set_block(formation, block)
            self._follow_parts(formation)
            self._aim_at_train(formation)
            self._new_blocks.set_once(monotonic() + NEW_BLOCKS_S)

    def _forget(self, train: str) -> None:
        if peer := self._adjacent_trains.pop(train, None):
            peer.close()
            self._confirmed.pop(peer, None)

    def _follow_parts(self, formation: str) -> None:
        """A part whose lead has gone loses its links, and so finds out that it is to lead."""
        card, block = self._adverts.get(("card", formation)), self.trains.blocks.get(formation)
        lead = card.about if card and isinstance(card.about, Card) else None
        for name in sorted(self._parts.get(formation, ())):
            if not parts.is_in_contact(self.view(formation)):
                self._forget(name)
            view = self.view(name)
            if view and block and self.trains.set_part(name, parts.networks_of(view, lead, block)):
                self._new_blocks.set_once(monotonic() + NEW_BLOCKS_S)

    def _advertise(self, now: float) -> bool:
        config = self._config
        zones = [ZONES] * bool(config.ritp.serves and config.zone_interfaces)
        about = Router.model_construct(
            name=config.name,
            is_ground=config.role == "ground",
            neighbours={name: each.cost for name, each in self._neighbours.items() if each.cost},
            serves=tuple(config.ritp.serves + zones or [EVERYWHERE]),
            bonds=True,
            filters=True,
        )
        if advert := self._author.say(about, now):
            self.introduce(advert)
        return bool(advert)

    def review(self, peer: Peer) -> None:
        now, before = monotonic(), self._confirmed.get(peer, {})
        states = self._confirmed[peer] = {
            each: (each.confirmed, each.monitor.liveness.is_down)
            for each in peer.adjacencies.values()
        }
        for adjacency in states:
            if row := self._recorder.row(adjacency, None, now):
                self._table.add(row)
            if adjacency not in before:
                self._greet(peer, adjacency)
        if formation := peer.train:
            if states != before:
                self._aim_at_train(formation)
                view = self._adverts.get(("view", formation))
                if view and view.incarnation != peer.incarnation:  # so that the train outranks it
                    for adjacency in states:
                        adjacency.tell(view)
            if not any(k.confirmed or now < k.monitor.liveness.changed_at + GONE_S for k in states):
                self._withdraw(formation)
            return
        changed = self._neighbours[peer.holder.name].review(now)
        if not self._advertise(now) and changed:
            self._aim()

    def _greet(self, peer: Peer, adjacency: Adjacency) -> None:
        if formation := peer.holder.formation:
            self._tell_reach(adjacency)
            self._radios.certify(peer.holder.name, formation)
            if number := self._adverts.get(("number", formation)):
                adjacency.tell(number)
        else:
            for advert in self._adverts.values():
                adjacency.tell(advert)

    def _tell_reach(self, adjacency: Adjacency) -> None:
        adjacency.monitor.liveness.say_reaches_ground(bool(self.grounds))
        if self._reach.advert and adjacency.link.keeps_home and self._config.role == "wayside":
            adjacency.tell(self._reach.advert)
        adjacency.wake()

    def _withdraw(self, formation: str) -> None:
        """Take ourselves out of the view of a train that has gone. It cannot do so itself."""
        view, name = self.view(formation), self._config.name
        if view and any(router == name for router, _ in view.firm.get("duplicate", ())):
            firm = {
                use: tuple(e for e in exits if e[0] != name) for use, exits in view.all_firm.items()
            }
            serial = self._adverts["view", formation].next_serial
            kept = {key: getattr(view, key) for key in ("is_narrow", "rescues", "part_of", "cars")}
            about = View.of(formation, firm, {}, **kept)
            self.introduce(Advert(serial=serial, incarnation=self._node.incarnation, about=about))

    # Tunnels

    def view(self, formation: str) -> View | None:
        advert = self._adverts.get(("view", formation))
        return advert.about if advert and isinstance(advert.about, View) else None

    def _find_paths(self) -> None:
        routers, before = self._routers, self._paths
        self._paths = paths.shortest_paths(self._config.name, routers)
        for name in sorted((before.keys() | self._paths.keys()) - {self._config.name}):
            old, new = (
                each[name].first_hop if name in each else None for each in (before, self._paths)
            )
            if new != old:
                log.info("route to %s: %s", name, f"by {new}" if new else "none")
        newer = {name: router for name, router in routers.items() if router.bonds}
        by_newer = self._paths
        if len(newer) < len(routers):
            by_newer = paths.shortest_paths(self._config.name, newer)
        self._bondable = {name for name, path in by_newer.items() if self._paths[name] == path}
        for name in routers:
            if name not in self._to_router:
                self._to_router[name] = Tunnel(tag_of(name), self._node.epoch)
                self._to_router[name].heeds_silence = True
        self._find_grounds()
        self._set_routes()
        self._aim()

    def _find_grounds(self) -> None:
        known = [name for name, router in self._routers.items() if router.is_ground]
        grounds = sorted(self._paths.keys() & known, key=lambda name: (self._paths[name], name))
        services: dict[frozenset[IPv4Network], int] = {}
        for name, tunnel in self._to_router.items():
            served = frozenset(self._routers[name].serves)
            tunnel.service = services.setdefault(served, 1 + len(services)) * (name in grounds)
        if len(known) > 1 and set(grounds) != set(self.grounds):
            self._node.ritp.note_other_grounds()
        self.grounds, listed = grounds, tuple(grounds[:MAX_GROUNDS])
        older = tuple(name for name in listed if name not in self._bondable)
        reach = Reach(name=self._config.name, grounds=listed, older=older)
        is_news = self._reach.say(reach, monotonic())
        for peer in self._adjacent_trains.values() if is_news else ():
            for adjacency in peer.adjacencies.values():
                self._tell_reach(adjacency)

    def _set_routes(self) -> None:
        # Where two routers serve one network, the nearer comes first, and wins.
        routers, reached, trains = self._routers, self._paths, self.trains
        nearest = sorted(routers, key=lambda name: (name not in reached, reached.get(name), name))
        blocks = [(span_of(network), tunnel) for network, tunnel in trains.routes()]

        def by_address(order: list[str], blocks: list[tuple[Span, Tunnel]]) -> Routes:
            served = [(span_of(n), self._to_router[r]) for r in order for n in routers[r].serves]
            return Routes(blocks + served)

        # For a train that names no ground router, every router must fall back on the same one.
        by_name = iter(sorted(self.grounds))
        agreed = [next(by_name) if name in self.grounds else name for name in nearest]
        ids = {train_id(name): tunnel for name, tunnel in trains.tunnels.items()}
        ids |= {tag_of(name): tunnel for name, tunnel in self._to_router.items()}
        by_id = [((number, number), tunnel) for number, tunnel in ids.items()]
        hub = self.ground_between_trains()
        for_trains = [(span, self._to_router[hub]) for span, _ in blocks] if hub else blocks
        self._node.ritp.set_routes(
            by_address(nearest, blocks), Routes(by_id), by_address(agreed, for_trains)
        )
        while trains.new_blocks:
            self._aim_at_train(trains.new_blocks.pop())

    def _ways_to(self, router: str, policy: Policy) -> list[Way]:
        path = self._paths.get(router)
        neighbour = self._neighbours.get(path.first_hop) if path else None
        if not neighbour or (policy in BONDS and neighbour is not self._neighbours.get(router)):
            return []
        return neighbour.ways.get(policy, [])

    def _first_hop(self, router: str, policy: Policy) -> Way | None:
        if policy in BONDS:
            return self._first_hop(router, BONDS[policy]) if router in self._bondable else None
        return min(self._ways_to(router, policy), key=lambda w: not will_do(w.risk), default=None)

    def _aim(self) -> None:
        for name, tunnel in self._to_router.items():
            for policy in Policy:
                tunnel.choose(policy, self._ways_to(name, policy))
        for formation in self.trains.tunnels:
            self._aim_at_train(formation)

    def _aim_at_train(self, formation: str) -> None:
        self.trains.aim(formation, self.view(formation), self._adjacencies_of(formation))

    def _adjacencies_of(self, formation: str) -> list[Adjacency]:
        peer = self._adjacent_trains.get(formation)
        return list(peer.adjacencies.values()) if peer else []

    # What other features ask

    def ways_to_train(self, formation: str, exits: list[Exit]) -> list[Way]:
        own = [each for each in self._adjacencies_of(formation) if each.confirmed]
        return self.trains.ways(own, exits, Policy.BEST_RATE)

    def ground_between_trains(self) -> str | None:
        """Where one train's packets for another go, unless the train names a home.

        An older ground router relays them itself. If we sent it a second copy for its kernel, the
        other train would not know the two for the same packet.
        """
        is_direct = not all(self._routers[name].filters for name in self.grounds)
        return (
            None if is_direct and self._node.ritp.joins_trains else min(self.grounds, default=None)
        )

    def reaches(self, router: str) -> bool:
        return router in self._paths

    def formation_of(self, name: str) -> str | None:
        """The train that goes by this name, or whose radio car does."""
        if name in self._routers:
            return None
        return name if name in self.trains.blocks else self._radios.formation_of(name)

    @property
    def router_names(self) -> Collection[str]:
        """Of all that have been heard of, in reach or not."""
        return self._routers.keys()

    def number_of(self, formation: str) -> str | None:
        advert = self._adverts.get(("number", formation))
        return advert.about.number if advert and isinstance(advert.about, Number) else None

    def centre(self) -> tuple[str | None, str | None]:
        """The nearest ground router, and the first hop toward it."""
        name = next(iter(self.grounds), None)
        return name, self._paths[name].first_hop if name else None

    def describe(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            {
                "to": name,
                "kind": "ground" if router.is_ground else "wayside",
                "networks": [str(network) for network in router.serves if network != ZONES],
                "by": [self._paths[name].first_hop] if name in self._paths else [],
                "cost": self._paths[name].cost if name in self._paths else None,
            }
            for name, router in sorted(self._routers.items())
            if name != self._config.name
        ]
        trains = {formation: [block] for formation, block in self.trains.blocks.items()}
        trains |= {name: networks for name, networks in self.trains.parts.items() if networks}
        for name, networks in sorted(trains.items()):
            is_reached = name in self.trains.reachable or name in self.trains.parts
            view = self.view(name) if is_reached else None
            by = [
                f"{medium} at {router}"
                for router, medium in (view.firm.get("rate", ()) if view else ())
            ]
            listed = list(map(str, networks))
            rows.append({"to": name, "kind": "train", "networks": listed, "by": by, "cost": None})
        return rows
