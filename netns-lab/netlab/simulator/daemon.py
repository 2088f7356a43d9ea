"""A router of the simulation: its box, and the product's daemon while that runs."""

import asyncio
import json
from collections.abc import Coroutine
from pathlib import Path
from random import Random
from typing import Any

from cryptography import x509

from netlab.engine.core import Box, Clock, Lan
from netlab.namespaces import LabError
from netlab.simulator.loop import Loop
from netlab.simulator.stand_ins import WALL_ZERO_S, StandIns
from trainrouterd.config import snapshots
from trainrouterd.config.loader import loaded
from trainrouterd.daemon.guard import Guard
from trainrouterd.daemon.named_files import read_files
from trainrouterd.daemon.process import Process
from trainrouterd.daemon.router import Local, Router
from trainrouterd.daemon.trial import Trial
from trainrouterd.errors import UserError
from trainrouterd.system import edges
from trainrouterd.system.device import Device

CARRIER_NEWS_S = 0.002
STEP_S, PATIENCE_S = 0.001, 10


class Daemon:
    running: "Daemon | None" = None
    """Whose code is running, for the log."""

    def __init__(self, name: str, clock: Clock, lan: Lan, seed: int) -> None:
        self.name, self._clock, self.lan = name, clock, lan
        self._chance = Random(f"{seed} {name}")
        self.box = Box(clock, self._chance, WALL_ZERO_S, self._enter)
        self._loop, self._table = Loop(self.box), dict[str, Any]()
        self._stand_ins: StandIns | None = None
        self.router: Router | None = None
        self.is_frozen = False
        self.zones: dict[str, Lan] = {}
        """The LAN at each zone's interface."""

    def _enter(self) -> None:
        Daemon.running, edges.stand_ins = self, self._table
        asyncio._set_running_loop(self._loop.as_asyncio)

    def start(self, path: Path, certificates: dict[str, x509.Certificate]) -> None:
        self._loop, self.box.is_mute = Loop(self.box), False
        self._stand_ins = stand_ins = StandIns(
            self._clock, self.box, self.lan, self.zones, self._chance
        )
        self._table = stand_ins.table(certificates)
        self.box.run_here()
        self._enter()
        with snapshots.taking(None) as in_force, loaded(path) as config:
            if config.local.kind != "tun" or not config.is_router:
                raise LabError(f"{self.name}: the simulator runs only routers with a TUN port")
            self.process = Process(config, path, read_files(config), in_force, Trial(path))
            if identity := self.process.files.identity:
                certificates[config.name] = identity.certificate
            stand_ins.device_name = name = config.local.device
            device = Device(name, stand_ins.tun.fd, offloading=True, udp_offloading=False)
            self.router = Router(self.process, Local(device, Guard(config)))
            self._complete(self.router.start())
        if config.role != "ground":  # a ground router is sent only what it has a route for
            self.lan.gateway = stand_ins.tun

    def kill(self) -> None:
        """Nothing more leaves it. Then it is cleared away, which also writes its stores."""
        if not (self.router and self._stand_ins):
            return
        self.box.is_mute = True
        self.thaw()
        self._complete(self.process.context.cleanup.aclose())
        self._clock.run_until(self._clock.now)
        self._loop.close()
        self.box.clear_away()
        if self.lan.gateway is self._stand_ins.tun:
            self.lan.gateway = None
        self.router = None

    def freeze(self) -> None:
        self.is_frozen = True
        self.box.freeze()

    def thaw(self) -> None:
        self.is_frozen = False
        self.box.thaw()

    def note_carrier(self) -> None:
        def tell() -> None:
            for watcher in self._stand_ins.watchers if self._stand_ins else ():
                watcher()

        self.box.call_later(CARRIER_NEWS_S, tell, (), None)

    def ask(self, request: dict[str, Any]) -> Any:
        """As by the control socket."""
        if not self.router or self.is_frozen:
            raise UserError(f"the daemon of {self.name} does not answer")
        self.box.run_here()
        api = self.process.context.api
        match request:
            case {"show": topic} if topic in api.topics:
                result = api.topics[topic]()
            case {"show": topic} if topic in api.queries:
                result = self._complete(api.queries[topic](request))
            case {"set": topic, "to": body} if topic in api.actions:
                result = api.actions[topic](body)
            case {"do": command} if command in api.commands:
                result = self._complete(api.commands[command](request))
            case _:
                raise UserError(f"{self.name} does not know {request}")
        return json.loads(json.dumps(result))

    def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        self.box.run_here()
        self.process.context.run(work)

    def _complete(self, work: Any) -> Any:
        assert isinstance(work, Coroutine)
        self.box.run_here()
        task, began = self._loop.create_task(work), self._clock.now
        self._clock.run_until(began)
        while not task.done() and self._clock.now < began + PATIENCE_S:
            self._clock.run_until(self._clock.now + STEP_S)
        return task.result()
