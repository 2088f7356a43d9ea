"""A ground router's book of trains: their leases, numbers, names and cars."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from trainrouterd.config.addressing import cars_outside
from trainrouterd.config.models import Config
from trainrouterd.config.wording import suggestion
from trainrouterd.config.zones import MAIN
from trainrouterd.errors import UserError
from trainrouterd.formation import roster, warnings
from trainrouterd.ground import numbers
from trainrouterd.ground.lessor import Lessor
from trainrouterd.ground.registry import Labels, Registry, label
from trainrouterd.ground.rosters import Rosters
from trainrouterd.ground.store import Store
from trainrouterd.ground.zone_names import ZoneHosts
from trainrouterd.ritp.link.advert_format import Advert, Card, Lease, Number
from trainrouterd.ritp.routing import leases
from trainrouterd.ritp.routing.network import Network
from trainrouterd.trust.handshake import RefusedError

log = logging.getLogger(__name__)

CHECK_S = 0.5


class Fleet:
    def __init__(self, config: Config, network: Network, store: Store) -> None:
        self._config, self._network, self._store = config, network, store
        self._registry, self._rosters = Registry(), Rosters(store.folder)
        self._unchecked: dict[str, None] = {}  # formations whose cars or block have changed
        self._serials: dict[str, int] = {}
        self._names: dict[str, dict[Labels, IPv4Address]] = {}  # by zone
        self.on_change: Callable[[], None] = lambda: None
        for advert in store.facts.values():
            self._note(advert)
            network.introduce(advert)
        self._lessor = Lessor(config, network, store)
        network.on_fact, network.grant = self._take, self._lessor.grant
        store.on_recall = network.introduce
        self._lessor.settle()
        self._rosters.recall()

    def close(self) -> None:
        self._rosters.close()

    @property
    def blocks(self) -> dict[str, IPv4Network]:
        return self._network.trains.blocks

    def names(self, zone: str = MAIN) -> dict[Labels, IPv4Address]:
        """The same object for as long as nothing changes."""
        if zone not in self._names:
            hosts = ZoneHosts(self._config, self._registry, zone)
            self._names[zone] = self._registry.names(self.blocks, hosts)
        return self._names[zone]

    def follow_settings(self) -> None:
        self._lessor.settle()
        self._unchecked |= dict.fromkeys(self.blocks)
        self._names = {}
        self.on_change()

    async def keep_checking(self) -> None:
        """This is apart from the adverts, since a new block ends the link that brought them."""
        while True:
            await self.check()
            await asyncio.sleep(CHECK_S)

    async def check(self) -> None:
        self._rosters.recall()
        for formation in list(self._unchecked):
            cars, sizes = self._cars_to_hold(formation), self._zones_to_hold(formation)
            self._lessor.fit(formation, cars | {size - 1 >> 8 for size in sizes.values()})
            del self._unchecked[formation]
            self._rosters.save(formation, block := self.blocks.get(formation))
            if block and (outside := cars_outside(cars, block)):
                log.warning("%s", warnings.outside_block(formation, outside, block))
            for zone, size in sizes.items():
                if block and (text := warnings.zone_outside_block(formation, zone, size, block)):
                    log.warning("%s", text)
            await asyncio.sleep(0)

    def _zones_to_hold(self, formation: str) -> dict[str, int]:
        """The size of each network that is the whole formation's, and has a port here."""
        card = self._registry.cards.get(formation)
        zones = card.zones.items() if card else ()
        return {
            n: each.size for n, each in zones if each.size and n in self._config.zone_interfaces
        }

    def _cars_to_hold(self, formation: str) -> set[int]:
        """A lead of the first release names no cars, but its hosts' addresses do."""
        card = self._registry.cards.get(formation)
        return set(card.cars or (at >> 8 for at in card.hosts.values())) if card else set()

    def _note(self, advert: Advert) -> list[str]:
        about, self._names = advert.about, {}
        if isinstance(about, Card):
            self._registry.cards[about.formation] = about
            self._rosters.see(about.formation, about.cars)
            self._unchecked[about.formation] = None
        elif isinstance(about, Number):
            self._serials[about.formation] = advert.serial
            return self._registry.claim(about.formation, about.number)
        return []

    def _take(self, advert: Advert) -> None:
        """Take a fact that the network has accepted."""
        about = advert.about
        if isinstance(about, Lease) and not about.block:  # a request
            with suppress(RefusedError):
                self._lessor.grant(about.formation, leases.held_in(advert), about.held_prefix)
            return
        if isinstance(about, Number):
            log.info("formation %s runs as %s", about.formation, about.number or "no train")
        if advert != self._store.facts.get(advert.key):
            self._store.keep(advert)
        for rival in self._note(advert):
            log.warning("formation %s has taken the train number of %s", about.owner, rival)
            self._renumber(rival, None)
        if isinstance(about, Lease):
            self._lessor.settle()
            self._unchecked[about.formation] = None
        self.on_change()

    def _renumber(self, formation: str, number: str | None) -> None:
        serial = numbers.next_on_ground(self._serials.get(formation, 0))
        self._network.introduce(numbers.numbered(formation, number, serial))

    def _known(self, formation: str | None) -> str:
        if not formation:
            raise UserError("on the ground, say which formation")
        if formation not in self.blocks:
            fix = suggestion(formation, list(self.blocks)[:20])
            raise UserError(f"formation {formation} has no block yet; {fix}")
        return formation

    def take_request(self, body: object) -> list[dict[str, Any]]:
        request = numbers.read_request(body)
        formation = self._known(request.formation)
        if request.number and label(request.number) in map(label, self.blocks):
            raise UserError(f"{request.number} is the name of a formation")
        self._renumber(formation, request.number)
        return [row for row in self.describe() if row["formation"] == formation]

    def forget_cars(self, body: object) -> list[dict[str, Any]]:
        request = roster.read_request(body)
        self._rosters.forget(formation := self._known(request.formation), request.forget)
        self._rosters.save(formation, self.blocks[formation])
        return [row for row in self.describe() if row["formation"] == formation]

    def describe(self) -> list[dict[str, Any]]:
        registry, cards, running_as = self._registry, self._registry.cards, {}
        for number, formations in registry.trains().items():
            for place, formation in enumerate(formations, start=1):
                if formation not in running_as or registry.numbers.get(formation) == number:
                    running_as[formation] = number, place
        return [
            {
                "formation": formation,
                "number": running_as.get(formation, (None, None))[0],
                "place": running_as.get(formation, (None, None))[1],
                "block": str(block),
                "leased": formation not in self._config.blocks,
                "reachable": formation in self._network.trains.reachable,
                "cars": sorted(cards[formation].cars) if formation in cards else [],
                "missing_cars": self._rosters.missing(formation),
                "cars_outside_block": cars_outside(self._cars_to_hold(formation), block),
                "cars_with_cable_down": None,
            }
            for formation, block in sorted(self.blocks.items())
        ]
