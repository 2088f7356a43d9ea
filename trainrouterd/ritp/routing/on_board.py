"""A car's side of RITP: it chooses the links both ways, and tells the network its view.

The train decides for the ground as well, because it is first to know: it hears every link itself,
and knows where it is going.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from ipaddress import IPv4Network

from trainrouterd.config import models
from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.checks import BLOCK_PREFIXES
from trainrouterd.fastpath.core import NARROW_MTU, Drop, Policy, Routes, Session, Tunnel
from trainrouterd.fastpath.tables import span_of
from trainrouterd.ritp.choice.fleet_map import FleetMap, spell_spot
from trainrouterd.ritp.choice.holding import HoldingTable
from trainrouterd.ritp.choice.home import Ground, choose_home
from trainrouterd.ritp.choice.outlook import History, Locate, Place, Sections, warning
from trainrouterd.ritp.choice.recorder import Recorder
from trainrouterd.ritp.choice.risk import STALLED, Choice
from trainrouterd.ritp.choice.selection import Selector, log_switches
from trainrouterd.ritp.choice.views import exits_of, firm_of
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.advert_format import Advert, Card, Number, Reach, View
from trainrouterd.ritp.link.candidate import Candidate, Key
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.link.peer import Peer
from trainrouterd.ritp.media.access import Access
from trainrouterd.ritp.routing.announcer import Announcer
from trainrouterd.ritp.routing.blocks import translations
from trainrouterd.ritp.routing.neighbour import ways_of
from trainrouterd.ritp.routing.parts import part_name
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

BY_ADDRESS = 0
EVERY_ID = (0, 0xFFFFFFFF)
WATCH_S = 0.1  # how often to look again while moving, or while a link is at risk
PROOF_S = 0.01
GRACE_S = 1.0  # with no link for this long, we tell the other cars so
HISTORY_PAGE = 200  # small, so that reading old runs never holds packets up for long


class Train:
    def __init__(self, node: Node, table: HoldingTable) -> None:
        config = node.config
        assert config.formation
        self._node, self._formation, self._table = node, config.formation, table
        self.locate: Locate = lambda medium: None
        self._links: dict[Selector, list[Candidate]] = {}
        self.set_media({}, ())
        self.accesses: Mapping[str, Access] = {}
        self.fleet_map = FleetMap()
        self._history, self._recorder = History(), Recorder()
        self._plain = plain = config.ritp.selection == "plain"
        self._up, self._down = Selector(plain=plain), Selector(plain=plain)
        self._announcer = Announcer(config.formation.name, node.incarnation, rescues=not plain)
        self.home: str | None = None
        self._connected_until = 0.0
        self._unproven: dict[Session, int] = {}  # each with its count of datagrams sent
        self.connected = self.standing_by = False
        self.on_number: Callable[[Advert], None] = lambda advert: None
        self.on_radio: Callable[[bool], None] = lambda connected: None
        self.own_outlook: Callable[[], str | None] = lambda: None
        self.leads_outlook: str | None = None
        """What messages are planned by, as text: for cars that stand by, and from the lead."""
        self.sees_a_lead: Callable[[], bool] = lambda: False
        self.on_new_name: Callable[[], None] = lambda: None
        self._installed: tuple[Choice, list[Adjacency], str | None] | None = None
        self.block: IPv4Network | None = None
        self._alarm = Alarm(self.review)
        self.peers: dict[str, Peer] = {}

        self._tunnel = tunnel = Tunnel(BY_ADDRESS, node.epoch)
        tunnel.heeds_silence = not plain
        routes = [(span_of(network), tunnel) for network in config.ritp.routes]
        node.ritp.set_routes(Routes(routes), Routes([(EVERY_ID, tunnel)]))

    def set_media(
        self, media: Mapping[str, models.Medium], sections: Sequence[models.Section]
    ) -> None:
        """All of the set, this car's own first."""
        self.media, self.sections = media, Sections(sections)
        self._borrows = media.keys() != self._node.config.media.keys()
        self._grounds = [name for medium in media.values() for name in medium.connect]

    async def recall_runs(self) -> None:
        history, after = History(), 0
        while rows := await self._table.placed(after, HISTORY_PAGE):
            for row in rows:
                history.add(row)
            after = rows[-1].id
            await asyncio.sleep(0)
        if after:
            history.end_run()
            self._history = history

    def close(self) -> None:
        self._alarm.cancel()

    def peer_for(self, holder: Holder, block: IPv4Network | None) -> Peer:
        """Accept a router that we have called, and the block that it gives us."""
        plan = self._formation.plan
        if not block or block.prefixlen not in BLOCK_PREFIXES or plan.overlaps(block):
            raise RefusedError(f"our block {block} does not suit the on-board plan; move it")
        if block != self.block:
            others = [k for k in self.adjacencies().values() if k.terms.key.router != holder.name]
            if any(adjacency.confirmed for adjacency in others):
                raise RefusedError(f"it gives us {block}, not {self.block}; make [blocks] agree")
            self.block = block
            self._node.ritp.set_block(*translations(plan, block))
        if holder.name not in self.peers:
            self.peers[holder.name] = Peer(self._node, self, holder)
        return self.peers[holder.name]

    def is_near(self, router: str | None, medium: str) -> bool:
        """Whether to call that router now."""
        if self.standing_by or not router:
            return not self.standing_by
        return self.sections.is_near(Key(router, medium), self.locate(medium))

    def is_inside_section(self, link: Key) -> bool:
        return self.sections.is_inside(link, self.locate(link.medium))

    def introduce(self, card: Card, number: Advert | None) -> None:
        """What every router that we reach is to be told about this formation."""
        if self._announcer.card and card.cars != self._announcer.card.cars:
            self._become(part=False)  # the cut may be mended
        if (card, number) != (self._announcer.card, self._announcer.number):
            self._announcer.card, self._announcer.number = card, number
            self._alarm.set(0)

    def stand_by(self, standing_by: bool) -> None:
        """Stay silent while another car of the formation leads."""
        if standing_by != self.standing_by:
            self.standing_by = standing_by
            log.info("another car leads" if standing_by else "this car calls")
            if standing_by:
                self._hang_up()

    @property
    def is_part(self) -> bool:
        return bool(self._announcer.part)

    def hear_of_lead(self, has_lead: bool) -> None:
        """A router says whether a car that we cannot see speaks for our formation."""
        if not (has_lead and (self.connected or self.sees_a_lead())):
            self._become(part=has_lead)

    def _become(self, *, part: bool) -> None:
        if part == self.is_part:
            return
        if part:
            log.warning("the formation is cut, and its lead is beyond; we serve our own cars")
        else:
            log.info("we are no longer cut off from a lead")
        formation = self._formation.name
        self._announcer.part = part_name(formation, self._node.config.name) if part else None
        self._node.ritp.own_id = train_id(self._announcer.part or formation)
        self._hang_up()
        self.on_new_name()

    def prove_links(self) -> None:
        """We are not connected until a link echoes something that is sent from now on."""
        adjacencies = self.adjacencies().values()
        self._unproven = {each.session: each.session.sent for each in adjacencies}
        self._connected_until = 0
        for adjacency in adjacencies:
            adjacency.check()
        self.review()

    def _hang_up(self) -> None:
        for peer in self.peers.values():
            peer.close()
        self._connected_until = 0
        self.review()

    def hear(self, peer: Peer, adjacency: Adjacency, advert: Advert) -> None:
        about, ours = advert.about, (self._formation.name, self._announcer.part)
        if isinstance(about, Reach):
            if not peer.reach or advert.rank > peer.reach.rank:
                peer.reach = advert
        elif not isinstance(about, View | Card | Number) or about.formation not in ours:
            self._node.pipeline.drops.count(Drop.BAD_CONTROL)
        elif isinstance(about, Number):
            self.on_number(advert)
        else:
            self._announcer.hear(advert)

    def _choose_home(self, now: float) -> set[str]:
        """Settle which ground router takes our packets. Returns the others, which only stand by."""

        def place(name: str) -> int:
            return self._grounds.index(name) if name in self._grounds else len(self._grounds)

        called, relayed = [], []
        for name in sorted(self.peers, key=place):
            peer = self.peers[name]
            up = [k.monitor.liveness for k in peer.adjacencies.values() if k.confirmed]
            if peer.holder.role == "ground":
                settled = any(not each.is_returning(now) for each in up)
                called.append(Ground(name, bool(up), settled))
            elif up:
                relayed.append(reach.grounds if (reach := _reach_of(peer)) else ())
        home = choose_home(self.home, called, relayed)
        if home != self.home:
            if self.home or len(called) > 1:
                log.info("our ground router is %s", home)
                self._announcer.repeat()
            self.home, self._tunnel.destination = home, tag_of(home) if home else BY_ADDRESS
        return {each.name for each in called} - {home}

    def _candidate(
        self, adjacency: Adjacency, inward: bool, trouble: str | None, now: float
    ) -> Candidate:
        link = adjacency.candidate(now, inward=inward)
        link = link._replace(warning=trouble, takes_turns=self._borrows)
        if link.key.router == self.home:
            return link
        reach = _reach_of(self.peers[link.key.router])
        grounds, older = (reach.grounds, reach.older) if reach else ((), ())
        return link._replace(
            reaches_ground=link.reaches_ground and (not grounds or self.home in grounds),
            bonds=self.home in grounds and self.home not in older and link.bonds,
            is_watched=link.is_watched and not inward,
        )

    def _warning(self, adjacency: Adjacency, place: Place | None) -> str | None:
        if self._plain:
            return None
        key, access = adjacency.terms.key, self.accesses.get(adjacency.terms.key.medium)
        said = warning(self.sections, self._history, key, place, is_up=adjacency.confirmed)
        if said or not access:
            return said
        if access.warning:
            return access.warning
        spot_m = self.fleet_map.dead_spot(access.name, place) if adjacency.confirmed else None
        if place and spot_m is not None and not self._history.knows(key, place, spot_m):
            return spell_spot(spot_m)
        return None

    def adjacencies(self) -> dict[Key, Adjacency]:
        return {k.terms.key: k for peer in self.peers.values() for k in peer.adjacencies.values()}

    def links(self, *, inward: bool) -> list[Candidate]:
        """Those that can take messages: the one chosen by cost, then the cheapest and fastest."""
        if self.is_part:
            return []
        selector = self._down if inward else self._up
        chosen = firm_of(Policy.LEAST_COST, selector.choice[Policy.LEAST_COST])
        working = [link for link in self._links.get(selector, ()) if link.confirmed]
        working = [link for link in working if link.reaches_ground] or working
        return sorted(working, key=lambda link: (link.key not in chosen, link.cost, -link.rate_bps))

    def review(self, peer: Peer | None = None) -> None:
        now, adjacencies = monotonic(), self.adjacencies()
        places = {medium: self.locate(medium) for medium in {key.medium for key in adjacencies}}
        for key, adjacency in adjacencies.items():
            if row := self._recorder.row(adjacency, places[key.medium], now):
                access = self.accesses.get(key.medium)
                self._table.add(row._replace(signal=access.signal) if access else row)
                self._history.add(row)
        others = self._choose_home(now)
        usable = {
            key: adjacency for key, adjacency in adjacencies.items() if key.router not in others
        }
        warnings = {key: self._warning(k, places[key.medium]) for key, k in adjacencies.items()}
        for way, selector in (("to the ground", self._up), ("to the train", self._down)):
            self._links[selector] = links = [
                self._candidate(adjacency, selector is self._down, warnings.get(key), now)
                for key, adjacency in usable.items()
            ]
            log_switches(way, selector.review(links, now))
        self._install(adjacencies)
        self._fit(adjacencies)
        classes = self._node.config.classes.values()
        exits = exits_of(self._down.choice, any(c.media or c.spill_below for c in classes))
        self._announcer.announce(*exits, adjacencies.values(), self._tunnel.is_narrow, now)

        offers = [*self._up.choice[Policy.BEST_RATE], *self._down.choice[Policy.BEST_RATE]]
        is_moving = any(place and place.speed_mps for place in places.values())
        if is_moving or any(0 < offer.risk <= STALLED for offer in offers):
            self._alarm.set(now + WATCH_S)
        self._tell_formation([each.session for each in adjacencies.values() if each.confirmed], now)

    def _fit(self, adjacencies: dict[Key, Adjacency]) -> None:
        for adjacency in adjacencies.values():
            adjacency.link.is_narrow = adjacency.monitor.path_mtu.is_narrow
        narrow = [key for key, adjacency in adjacencies.items() if adjacency.link.is_narrow]
        if narrow and not self._tunnel.is_narrow:
            log.warning(
                "%s loses packets of ritp.mtu, so they are now cut to %d bytes; lower ritp.mtu",
                narrow[0],
                NARROW_MTU,
            )
        self._tunnel.is_narrow = bool(narrow)

    def _tell_formation(self, confirmed: list[Session], now: float) -> None:
        if any(session.echoed > self._unproven.get(session, -1) for session in confirmed):
            self._connected_until, self._unproven = math.inf, {}
        elif confirmed:
            self._alarm.set(now + PROOF_S)
        elif self.connected:
            self._connected_until = min(self._connected_until, now + GRACE_S)
            self._alarm.set_once(self._connected_until)
        if (now < self._connected_until) != self.connected:
            self.connected = not self.connected
            self.on_radio(self.connected)

    def _install(self, adjacencies: dict[Key, Adjacency]) -> None:
        wanted = dict(self._up.choice), list(adjacencies.values()), self.home
        if wanted == self._installed:
            return
        self._installed = wanted
        for policy, ways in ways_of(self._up.choice, adjacencies).items():
            self._tunnel.choose(policy, ways)


def _reach_of(peer: Peer) -> Reach | None:
    """None if it has not said."""
    return peer.reach.about if peer.reach and isinstance(peer.reach.about, Reach) else None
