"""A wayside or ground router's side of RITP: it spreads adverts, and sets its tunnels from them."""

import logging
from ipaddress import IPv4Network
from time import monotonic

from trainrouterd.addressing import tag_of, train_id
from trainrouterd.fastpath.core import Drop, Policy, Routes, Tunnel
from trainrouterd.fastpath.tables import Way, span_of
from trainrouterd.ritp import paths
from trainrouterd.ritp.adverts import MAX_ADVERTS, Advert, Author, Exit, Router, View
from trainrouterd.ritp.holding import HoldingTable
from trainrouterd.ritp.keeper import Keeper
from trainrouterd.ritp.peer import USES, Peer, log_switches
from trainrouterd.ritp.recorder import Recorder
from trainrouterd.ritp.selection import Key, Selector
from trainrouterd.ritp.station import Station
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

EVERYWHERE = IPv4Network("0.0.0.0/0")


class Neighbour:
    """An adjacent wayside or ground router, and the ways to it by each policy."""

    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self._selector = Selector()
        self.ways: dict[Policy, list[list[Way]]] = {}
        self.cost: int | None = None

    def review(self, now: float) -> bool:
        """Say whether the ways or the cost have changed."""
        # If each end calls the other on one medium, either link will do.
        keepers = {
            k.terms.key: k for k in sorted(self.peer.keepers.values(), key=lambda k: k.confirmed)
        }
        links = [keeper.candidate(now)._replace(reaches_ground=True) for keeper in keepers.values()]
        switches = self._selector.review(links, now)
        if len(links) > 1:
            log_switches(f"to {self.peer.holder.name}", switches)
        choice = self._selector.choice
        for key, keeper in keepers.items():
            keeper.uses = {USES[policy] for policy, pick in choice.items() if key in pick.firm}
        costs = [
            paths.link_cost(link, keepers[link.key].monitor.liveness.round_trip_s or 0)
            for link in links
            if link.confirmed
        ]
        before = self.ways, self.cost
        self.ways = {
            policy: [[Way(keepers[key].link) for key in keys] for keys in pick]
            for policy, pick in choice.items()
        }
        self.cost = paths.steadied(min(costs), self.cost) if costs else None
        return (self.ways, self.cost) != before


class Network:
    def __init__(self, station: Station, table: HoldingTable) -> None:
        self._station, self._table, self._config = station, table, station.config
        self._recorder, self._author = Recorder(), Author(station.incarnation)
        self._adverts: dict[int, Advert] = {}
        self._neighbours: dict[str, Neighbour] = {}
        self._trains: dict[str, Peer] = {}
        self._confirmed: dict[Peer, dict[Keeper, bool]] = {}
        self._to_train = {
            name: Tunnel(train_id(name), station.epoch, to_train=True)
            for name in self._config.blocks
        }
        self._to_router: dict[str, Tunnel] = {}
        self.paths: dict[str, paths.Path] = {}
        self._reaches_ground = self._config.role == "ground"
        self._advertise(monotonic())

    @property
    def peers(self) -> dict[str, Peer]:
        trains = {f"formation {name}": peer for name, peer in self._trains.items()}
        return {name: each.peer for name, each in self._neighbours.items()} | trains

    def peer_for(self, holder: Holder, block: IPv4Network | None = None) -> Peer:
        pipeline, formation = self._station.pipeline, holder.formation
        if holder.role == "car" and formation:
            if formation not in self._to_train:
                raise RefusedError(f"formation {formation} has no block; add it to [blocks]")
            if formation not in self._trains:
                self._trains[formation] = Peer(
                    pipeline, self, holder, self._config.blocks[formation]
                )
            return self._trains[formation]
        if (
            holder.role not in ("wayside", "ground")
            or formation
            or holder.name == self._config.name
        ):
            raise RefusedError(f"{holder} is no car of a formation, nor another router")
        if holder.name not in self._neighbours:
            self._neighbours[holder.name] = Neighbour(Peer(pipeline, self, holder, None))
        return self._neighbours[holder.name].peer

    # Adverts

    def hear(self, peer: Peer, keeper: Keeper, advert: Advert) -> None:
        about, known = advert.about, self._adverts.get(advert.subject)
        formation = peer.holder.formation
        if formation and advert.subject != train_id(formation):  # a train speaks only for itself
            self._station.pipeline.drops.count(Drop.BAD_CONTROL)
        elif isinstance(about, Router) and about.name == self._config.name:
            self._author.hear(advert)
        elif known and known.rank > advert.rank:
            if known.incarnation != advert.incarnation:
                keeper.tell(known)
        elif known.rank < advert.rank if known else len(self._adverts) < MAX_ADVERTS:
            self._spread(advert, peer)
            if isinstance(about, View):
                self._aim_at_train(about.formation)
            else:
                self._find_paths()

    def _spread(self, advert: Advert, came_from: Peer | None) -> None:
        self._adverts[advert.subject] = advert
        for neighbour in self._neighbours.values():
            if neighbour.peer is not came_from:
                for keeper in neighbour.peer.keepers.values():
                    keeper.tell(advert)

    def _advertise(self, now: float) -> bool:
        config = self._config
        about = Router.model_construct(
            name=config.name,
            is_ground=config.role == "ground",
            neighbours={name: each.cost for name, each in self._neighbours.items() if each.cost},
            serves=tuple(config.ritp.serves or [EVERYWHERE]),
        )
        if advert := self._author.say(about, now):
            self._spread(advert, None)
            self._find_paths()
        return bool(advert)

    def review(self, peer: Peer) -> None:
        now, before = monotonic(), self._confirmed.get(peer, {})
        states = self._confirmed[peer] = {k: k.confirmed for k in peer.keepers.values()}
        for keeper in states:
            if row := self._recorder.row(keeper, None, now):
                self._table.add(row)
            if keeper not in before:
                self._greet(peer, keeper)
        if peer.holder.formation:
            if states != before:
                self._aim_at_train(peer.holder.formation)
            return
        changed = self._neighbours[peer.holder.name].review(now)
        if not self._advertise(now) and changed:
            self._aim()

    def _greet(self, peer: Peer, keeper: Keeper) -> None:
        keeper.monitor.liveness.say_reaches_ground(self._reaches_ground)
        if not peer.holder.formation:
            for advert in self._adverts.values():
                keeper.tell(advert)

    # Tunnels

    def _routers(self) -> dict[str, Router]:
        abouts = (advert.about for advert in self._adverts.values())
        return {about.name: about for about in abouts if isinstance(about, Router)}

    def _find_paths(self) -> None:
        routers, before = self._routers(), self.paths
        self.paths = paths.shortest_paths(self._config.name, routers)
        for name in sorted((before.keys() | self.paths.keys()) - {self._config.name}):
            old, new = (
                each[name].first_hop if name in each else None for each in (before, self.paths)
            )
            if new != old:
                log.info("route to %s: %s", name, f"by {new}" if new else "none")
        for name in routers.keys() - self._to_router.keys():
            self._to_router[name] = Tunnel(tag_of(name), self._station.epoch)

        # Where two routers serve one network, the nearer comes first, and wins.
        nearest = sorted(
            routers, key=lambda name: (name not in self.paths, self.paths.get(name), name)
        )
        by_address = [(span_of(self._config.blocks[n]), t) for n, t in self._to_train.items()]
        by_address += [
            (span_of(net), self._to_router[n]) for n in nearest for net in routers[n].serves
        ]
        ids = {train_id(name): tunnel for name, tunnel in self._to_train.items()}
        ids |= {tag_of(name): tunnel for name, tunnel in self._to_router.items()}
        by_id = [((number, number), tunnel) for number, tunnel in ids.items()]
        self._station.ritp.set_routes(Routes(by_address), Routes(by_id))

        self._reaches_ground = any(routers[name].is_ground for name in self.paths)
        for peer in self._trains.values():
            for keeper in peer.keepers.values():
                keeper.monitor.liveness.say_reaches_ground(self._reaches_ground)
                keeper.wake()
        self._aim()

    def _ways_to(self, router: str, policy: Policy) -> list[list[Way]]:
        """The firm ways and the spare ones."""
        path = self.paths.get(router)
        neighbour = self._neighbours.get(path.first_hop) if path else None
        return neighbour.ways.get(policy, [[], []]) if neighbour else [[], []]

    def _aim(self) -> None:
        for name, tunnel in self._to_router.items():
            for policy in Policy:
                tunnel.choose(policy, *self._ways_to(name, policy))
        for formation in self._to_train:
            self._aim_at_train(formation)

    def _aim_at_train(self, formation: str) -> None:
        """Follow the train's view, as far as we know its exits to work."""
        if not (tunnel := self._to_train.get(formation)):
            return
        peer, advert = self._trains.get(formation), self._adverts.get(train_id(formation))
        keepers = sorted(peer.keepers.values(), key=lambda k: not k.confirmed) if peer else []
        own = {Key(self._config.name, k.terms.key.medium): k for k in keepers if k.confirmed}
        tunnel.set_direct(keeper.link for keeper in keepers)
        view = advert.about if advert and isinstance(advert.about, View) else None

        def ways(exits: tuple[Exit, ...], policy: Policy) -> list[Way]:
            found = []
            for router, medium in exits:
                if keeper := own.get(Key(router, medium)):
                    found.append(Way(keeper.link))
                elif firm := self._ways_to(router, policy)[0]:
                    found.append(Way(firm[0].link, tag_of(router), tag_of(medium)))
            return found

        for keeper in keepers:
            keeper.uses = set()
        for policy, use in USES.items():
            lists = (
                (view.firm.get(use), view.spare.get(use), view.firm.get("duplicate"))
                if view
                else ()
            )
            firm, spare, every = [ways(exits or (), policy) for exits in lists] or [[], [], []]
            if not firm:
                firm, spare = spare or every or [Way(k.link) for k in own.values() or keepers], []
            tunnel.choose(policy, firm, spare)
            for keeper in keepers:
                if Way(keeper.link) in firm:
                    keeper.uses.add(use)

    def describe(self) -> list[dict[str, object]]:
        rows: list[dict[str, object]] = [
            {
                "to": name,
                "kind": "ground" if router.is_ground else "wayside",
                "networks": [str(network) for network in router.serves],
                "by": [self.paths[name].first_hop] if name in self.paths else [],
                "cost": self.paths[name].cost if name in self.paths else None,
            }
            for name, router in sorted(self._routers().items())
            if name != self._config.name
        ]
        for formation, block in sorted(self._config.blocks.items()):
            advert = self._adverts.get(train_id(formation))
            exits = (
                advert.about.firm.get("rate", ())
                if advert and isinstance(advert.about, View)
                else ()
            )
            by = [f"{medium} at {router}" for router, medium in exits]
            rows.append(
                {"to": formation, "kind": "train", "networks": [str(block)], "by": by, "cost": None}
            )
        return rows
