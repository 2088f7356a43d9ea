"""A car's side of names: its formation's train number, and what its radio tells the ground."""

import logging
from typing import TYPE_CHECKING, Any

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.config.zones import MAIN
from trainrouterd.errors import UserError
from trainrouterd.formation.hello import Radio, TrainNumber
from trainrouterd.formation.service import FormationService
from trainrouterd.ground import numbers
from trainrouterd.ground.registry import in_order
from trainrouterd.ground.store import Store
from trainrouterd.ritp.link.advert_format import Advert, Card, CardZone, Number

if TYPE_CHECKING:
    from trainrouterd.ritp.routing.on_board import Train

log = logging.getLogger(__name__)


class CarNames:
    """Every car keeps the number, and hellos spread it through the formation."""

    def __init__(
        self, config: Config, formation: FormationService, train: "Train | None", store: Store
    ) -> None:
        assert config.formation
        self._config, self._name = config, config.formation.name
        self._formation, self._train = formation, train
        self._store, self._kept = store, TrainNumber()
        if advert := store.facts.get(("number", self._name)):
            self._kept = _number_in(advert)
        store.on_recall = self._take_number
        formation.propose_number(self._kept)
        formation.listeners.append(self.follow_formation)
        if train:
            train.on_number = self._take_number
            formation.watch.own_block = lambda: train.block
        self.follow_formation()

    def _advert(self, number: TrainNumber) -> Advert:
        return numbers.numbered(self._name, number.text or None, number.serial)

    def _keep(self, number: TrainNumber) -> None:
        self._store.keep(self._advert(number))
        self._kept = number
        log.info("formation %s runs as %s", self._name, number.text or "no train")

    def _take_number(self, advert: Advert) -> None:
        if advert.key == ("number", self._name):
            self._formation.propose_number(_number_in(advert))

    def follow_formation(self) -> None:
        discovery = self._formation.discovery
        if discovery.number != self._kept:
            self._keep(discovery.number)
        if train := self._train:
            [cars] = (each.cars for each in discovery.survey.formations if not each.relative)
            card = Card(
                formation=self._name,
                hosts=zone_plan.places_of_hosts(self._config, MAIN),
                consist=self._consist(),
                radio=self._config.name,
                cars=cars,
                zones={name: self._card_of(name) for name in zone_plan.named(self._config)},
            )
            train.introduce(card, self._advert(self._kept) if self._kept.serial else None)

    def _card_of(self, zone: str) -> CardZone:
        network = self._config.zones[zone].network
        size = network.whole.num_addresses if network and not network.has_car else 0
        return CardZone(hosts=zone_plan.places_of_hosts(self._config, zone), size=size)

    def _consist(self) -> tuple[str, ...]:
        return tuple(each.name for each in self._formation.discovery.survey.formations)

    def take_request(self, body: object) -> list[dict[str, Any]]:
        request = numbers.read_request(body)
        if request.formation not in (None, self._name):
            raise UserError(f"this router can number only its own formation, {self._name}")
        self._keep(TrainNumber(numbers.next_on_board(self._kept.serial), request.number or ""))
        self._formation.propose_number(self._kept)
        return self.describe()

    def describe(self) -> list[dict[str, Any]]:
        number = self._kept.text or None
        place = in_order(self._consist(), self._name).index(self._name) + 1
        radios = self._formation.discovery.radios()
        found, block = self._formation.watch.describe(), self._formation.watch.block
        return [
            {
                "formation": self._name,
                "number": number,
                "place": place if number else None,
                "block": block and str(block),
                "leased": None,
                "reachable": Radio.CONNECTED in radios.values(),
                "cars": sorted(car.number for car in self._formation.discovery.own_cars()),
                "missing_cars": found["missing_cars"],
                "cars_outside_block": found["cars_outside_block"],
                "cars_with_cable_down": sorted({each["car"] for each in found["cables_down"]}),
            }
        ]


def _number_in(advert: Advert) -> TrainNumber:
    assert isinstance(advert.about, Number)
    return TrainNumber(advert.serial, advert.about.number or "")
