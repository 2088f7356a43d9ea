"""A car's side of RITP: it chooses the links both ways, and tells the network its view.

The train decides for the ground as well, because it is first to know: it hears every link itself,
and knows where it is going.
"""

import asyncio
from collections.abc import Callable
from ipaddress import IPv4Network
from time import monotonic

from trainrouterd.config.checks import BLOCK_PREFIXES
from trainrouterd.fastpath.core import Drop, Routes, Tunnel
from trainrouterd.fastpath.tables import Way, span_of
from trainrouterd.position.tracker import Position
from trainrouterd.ritp.adverts import Advert, Author, Exits, Use, View
from trainrouterd.ritp.blocks import translations
from trainrouterd.ritp.holding import HoldingTable
from trainrouterd.ritp.keeper import Keeper
from trainrouterd.ritp.outlook import History, Sections
from trainrouterd.ritp.peer import USES, Peer, log_switches
from trainrouterd.ritp.recorder import Recorder
from trainrouterd.ritp.selection import Choice, Key, Selector
from trainrouterd.ritp.station import Station
from trainrouterd.system.alarm import Alarm
from trainrouterd.trust.certificates import Holder
from trainrouterd.trust.handshake import RefusedError

BY_ADDRESS = 0
EVERY_ID = (0, 0xFFFFFFFF)
WATCH_S = 0.1  # how often to look again while moving, or while spare copies are being sent
HISTORY_PAGE = 200  # small, so that reading old runs never holds packets up for long


class Train:
    def __init__(
        self, station: Station, table: HoldingTable, position: Callable[[], Position | None]
    ) -> None:
        config = station.config
        assert config.formation
        self._station, self._formation, self._table = station, config.formation, table
        self.position = position
        self.sections = Sections(config.sections)
        self._history, self._recorder = History(), Recorder()
        self._plain = plain = config.ritp.selection == "plain"
        self._up, self._down = Selector(plain=plain), Selector(plain=plain)
        self._author = Author(station.incarnation)
        self._told: dict[Keeper, Advert] = {}
        self._installed: tuple[Choice, list[Keeper]] | None = None
        self._block: IPv4Network | None = None
        self._alarm = Alarm(self.review)
        self.peers: dict[str, Peer] = {}

        self._tunnel = tunnel = Tunnel(BY_ADDRESS, station.epoch)
        routes = [(span_of(network), tunnel) for network in config.ritp.routes]
        station.ritp.set_routes(Routes(routes), Routes([(EVERY_ID, tunnel)]))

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
        if block != self._block:
            others = [k for k in self._keepers().values() if k.terms.key.router != holder.name]
            if any(keeper.confirmed for keeper in others):
                raise RefusedError(f"it gives us {block}, not {self._block}; make [blocks] agree")
            self._block = block
            self._station.ritp.set_block(*translations(plan, block))
        if holder.name not in self.peers:
            self.peers[holder.name] = Peer(self._station.pipeline, self, holder, None)
        return self.peers[holder.name]

    def hear(self, peer: Peer, keeper: Keeper, advert: Advert) -> None:
        if isinstance(advert.about, View) and advert.about.formation == self._formation.name:
            self._author.hear(advert)
        else:
            self._station.pipeline.drops.count(Drop.BAD_CONTROL)

    def _keepers(self) -> dict[Key, Keeper]:
        return {k.terms.key: k for peer in self.peers.values() for k in peer.keepers.values()}

    def review(self, peer: Peer | None = None) -> None:
        now, position, keepers = monotonic(), self.position(), self._keepers()
        for keeper in keepers.values():
            if row := self._recorder.row(keeper, position, now):
                self._table.add(row)
                self._history.add(row)
        warnings = {
            key: self.sections.warning(key, position) or self._history.warning(key, position)
            for key, keeper in keepers.items()
            if keeper.confirmed and not self._plain
        }
        for way, selector in (("to the ground", self._up), ("to the train", self._down)):
            links = [
                keeper.candidate(now, inward=selector is self._down)._replace(
                    warning=warnings.get(key)
                )
                for key, keeper in keepers.items()
            ]
            log_switches(way, selector.review(links, now))
        self._install(keepers)
        self._advertise(keepers, now)

        picks = [*self._up.choice.values(), *self._down.choice.values()]
        if (position and position.speed_mps) or any(pick.spare for pick in picks):
            self._alarm.set(now + WATCH_S)

    def _install(self, keepers: dict[Key, Keeper]) -> None:
        wanted = self._up.choice, list(keepers.values())
        if wanted == self._installed:
            return
        self._installed = wanted
        for policy, pick in self._up.choice.items():
            self._tunnel.choose(
                policy, *([Way(keepers[key].link) for key in keys] for keys in pick)
            )
        for key, keeper in keepers.items():
            keeper.uses = {USES[p] for p, pick in self._up.choice.items() if key in pick.firm}

    def _advertise(self, keepers: dict[Key, Keeper], now: float) -> None:
        choice = self._down.choice
        confirmed = [keeper for keeper in keepers.values() if keeper.confirmed]
        if not confirmed:
            return
        firm: dict[Use, Exits] = {USES[policy]: pick.firm for policy, pick in choice.items()}
        spare: dict[Use, Exits] = {
            USES[policy]: pick.spare for policy, pick in choice.items() if pick.spare
        }
        self._author.say(
            View.model_construct(formation=self._formation.name, firm=firm, spare=spare), now
        )

        # A metered link carries the view only when traffic may depend on it.
        in_use = any(keeper.monitor.liveness.is_in_use(now) for keeper in confirmed)
        advert, told = self._author.advert, self._told
        assert advert
        self._told = {keeper: told[keeper] for keeper in confirmed if keeper in told}
        for keeper in confirmed:
            worth_it = in_use or not keeper.terms.metered or keeper.uses - {"duplicate"}
            if worth_it and told.get(keeper) is not advert:
                self._told[keeper] = advert
                keeper.tell(advert)
