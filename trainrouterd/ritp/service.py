"""Builds a router's media, peers and routes from its config."""

from typing import Any

from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Pipeline, Routes
from trainrouterd.fastpath.tables import span_of
from trainrouterd.ritp.caller import Caller
from trainrouterd.ritp.classes import classifier
from trainrouterd.ritp.listener import Listener
from trainrouterd.ritp.medium import Medium, Station
from trainrouterd.ritp.peer import Peer, describe_unlinked
from trainrouterd.trust.certificates import Identity
from trainrouterd.trust.handshake import Party


class RitpService:
    def __init__(self, config: Config, identity: Identity, pipeline: Pipeline) -> None:
        station = Station(config, pipeline, Party(identity))
        self.media: list[Medium]
        if config.formation:
            ground = Peer(pipeline, config.name, config.formation.plan)
            self._peers = [ground]
            self.media = [Caller(station, name, ground) for name in config.media]
            routes = [(span_of(network), ground.tunnel) for network in config.ritp.routes]
        else:
            peers = {name: Peer(pipeline, config.name, None) for name in config.blocks}
            self._peers = list(peers.values())
            self.media = [Listener(station, name, peers) for name in config.media]
            routes = [(span_of(block), peers[name].tunnel) for name, block in config.blocks.items()]
        pipeline.set_routes(Routes(routes))
        pipeline.set_classifier(classifier(config.classes.values()))

    def close(self) -> None:
        for peer in self._peers:
            peer.close()

    def describe(self) -> list[dict[str, Any]]:
        rows = [row for peer in self._peers for row in peer.describe()]
        for medium in self.media:
            if isinstance(medium, Caller):
                row = next((row for row in rows if row["medium"] == medium.name), None)
                if row is None:
                    rows.append(row := describe_unlinked(medium.name, str(medium.remote)))
                row["problem"] = medium.problem
        return rows
