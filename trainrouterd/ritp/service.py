"""Builds a router's media, and its side of RITP, from its config."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from trainrouterd.config.addressing import tag_of, train_id
from trainrouterd.config.models import Config, Section
from trainrouterd.fastpath.core import Link, Pipeline, Ritp
from trainrouterd.feature import Context, Ports
from trainrouterd.ritp.choice import classes
from trainrouterd.ritp.choice.holding import HoldingTable
from trainrouterd.ritp.choice.selection import BONDS, USES
from trainrouterd.ritp.link.adjacency import Adjacency
from trainrouterd.ritp.link.node import Node
from trainrouterd.ritp.media.access import Access, OwnAccess
from trainrouterd.ritp.media.caller import CallingMedium
from trainrouterd.ritp.media.listener import Listener
from trainrouterd.ritp.media.medium import Medium, MediumSocket
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.ritp.media.tcp.door import Door, Doors
from trainrouterd.ritp.notes import Notes
from trainrouterd.ritp.routing.network import Network
from trainrouterd.ritp.routing.on_board import Train
from trainrouterd.system.edges import edge
from trainrouterd.system.readers import Reader
from trainrouterd.trust.certificates import Identity
from trainrouterd.trust.handshake import Party

log = logging.getLogger(__name__)


class RitpService:
    def __init__(
        self,
        config: Config,
        identity: Identity,
        pipeline: Pipeline,
        table: HoldingTable,
        own: OwnMedia,
    ) -> None:
        own_id = train_id(config.formation.name) if config.formation else tag_of(config.name)
        pipeline.ritp = ritp = Ritp(pipeline, own_id, config.ritp.mtu, bool(config.formation))
        ritp.classifier = classes.classifier_of(config)
        self.party = Party(identity)
        self._node = node = Node(config, pipeline, ritp, self.party)
        self.notes, self._resolver = Notes(node), own.resolver
        self._borrowed_sections: list[Section] = []

        self.control = Train(node, table) if config.formation else Network(node, table)
        self.media: dict[str, Medium] = {}
        self.sockets: dict[str, MediumSocket] = {}
        self.interface_hooks: list[Callable[[], None]] = []
        self._doors, doors = list[Door](), Doors()
        for name, settings in sorted(config.media.items()):  # the file's order is to decide nothing
            if isinstance(self.control, Network) and settings.listen:
                self.media[name] = listener = Listener(node, name, self.control)
                self.sockets[name] = listener.socket
                self.interface_hooks.append(listener.socket.follow_interface)
                if settings.tcp_port:
                    self._doors.append(Door(name, settings, pipeline, listener.port, doors))
                    self.interface_hooks.append(self._doors[-1].follow_interface)
            else:
                access = OwnAccess(node, own.media[name])
                own.media[name].on_settings.append(self.follow_settings)
                self.media[name] = CallingMedium(node, name, self.control, own.resolver, access)
                self.sockets[name] = access.socket
                self.interface_hooks.append(access.follow_interface)
        own.resolver.on_answer.append(self._wake)
        if isinstance(self.control, Train):
            self.control.on_new_name = self._call_afresh
        self._list_media()
        self._pacing = Reader(pipeline.pacer.fd, pipeline.pace)

    def close(self) -> None:
        self._pacing.close()
        self._resolver.on_answer.remove(self._wake)
        for door in self._doors:
            door.close()
        for medium in self.media.values():
            medium.close()
        for peer in self.control.peers.values():
            peer.close()
        self.control.close()

    def _callers(self) -> list[CallingMedium]:
        return [each for each in self.media.values() if isinstance(each, CallingMedium)]

    def _wake(self) -> None:
        for medium in self._callers():
            medium.wake()

    def follow_classes(self) -> None:
        self._node.ritp.classifier = classes.classifier_of(self._node.config)

    def follow_settings(self) -> None:
        if isinstance(self.control, Network):
            self.control.follow_settings()
        for medium in self._callers():
            medium.follow_settings()
        self._list_media()

    def _list_media(self) -> None:
        if isinstance(self.control, Train):
            media = {name: medium.settings for name, medium in self.media.items()}
            self.control.accesses = {each.name: each.access for each in self._callers()}
            self.control.set_media(media, self._node.config.sections + self._borrowed_sections)

    # In a car: the formation's other radios

    def stand_by(self, standing_by: bool) -> None:
        assert isinstance(self.control, Train)
        if standing_by != self.control.standing_by:
            self.control.stand_by(standing_by)
            self._call_afresh()

    def _call_afresh(self) -> None:
        for medium in self._callers():
            medium.call_afresh()

    @property
    def is_refused(self) -> bool:
        ours = (each for each in self._callers() if not each.access.is_foreign)
        return not self.control.connected and any(each.is_refused for each in ours)

    def borrow(self, name: str, access: Access) -> None:
        """Call `follow_borrowed` after this, and after any change to its settings."""
        self.media[name] = CallingMedium(self._node, name, self.control, self._resolver, access)

    def give_back(self, name: str) -> None:
        self.media[name].close()
        del self.media[name]

    def follow_borrowed(self, sections: list[Section]) -> None:
        self._borrowed_sections = sections
        self.follow_settings()

    # Certificates, and what other features ask

    def take_identity(self, identity: Identity) -> None:
        party = self._node.party
        renewed = identity.certificate != party.identity.certificate
        party.take(identity)
        for peer in self.control.peers.values():
            for adjacency in list(peer.adjacencies.values()):
                if adjacency.certificate and not identity.still_trusts(adjacency.certificate):
                    log.warning(
                        "%s is closed: its certificate is no longer good", adjacency.terms.key
                    )
                    peer.drop(adjacency)
        for medium in self._callers():
            medium.follow_settings(new_certificate=renewed)

    def adjacencies(self) -> list[Adjacency]:
        return [k for peer in self.control.peers.values() for k in peer.adjacencies.values()]

    def zones_on_ground(self) -> frozenset[int] | None:
        """In a car: their tags, as the ground routers that we have links with give them."""
        told = [k.terms.zones for k in self.called_links() if k.terms.zones is not None]
        return frozenset().union(*told) if told and isinstance(self.control, Train) else None

    def called_links(self) -> list[Adjacency]:
        return [link for medium in self._callers() for link in medium.links]

    def usable_rates(self) -> list[tuple[str, Link, float | None]]:
        """Each link's peer, the link, and what it can be given of its measured rate."""
        return [(k.terms.key.router, k.link, k.usable_bps) for k in self.adjacencies()]

    def links(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            adjacency.describe() | dict.fromkeys(("name_problem", "formation", "car"))
            for adjacency in self.adjacencies()
            if not adjacency.terms.calling
        ]
        rows += [row for medium in self._callers() for row in medium.describe()]
        unused = {USES[policy] for policy in BONDS}
        unused -= {each.use for each in self._node.config.classes.values()}
        train = self.control if isinstance(self.control, Train) else None
        for row in rows:
            medium = row["medium"]
            is_outside = train and train.sections.is_outside(
                row["peer"], medium, train.locate(medium)
            )
            row["out_of_section"] = bool(is_outside)
            row.setdefault("barred", False)
            row["chosen_for"] = [use for use in row["chosen_for"] if use not in unused]
        return sorted(rows, key=lambda row: (row["medium"], row["peer"] or ""))

    def link_totals(self) -> list[dict[str, Any]]:
        return self._node.totals.beside(self.links())

    def spent_quotas(self) -> dict[str, int]:
        """The media that are past theirs, each with the worst priority that it carries."""
        worst = {medium.name: medium.access.worst_priority for medium in self._callers()}
        return {name: each for name, each in worst.items() if each is not None}

    def classes(self) -> list[dict[str, Any]]:
        return classes.describe(self._node.config.classes, self._node.ritp)


@edge
@contextmanager
def _kernel_routes(config: Config) -> Iterator[Callable[..., None]]:
    from trainrouterd.system.train_routes import TrainRoutes  # a car does without pyroute2

    with closing(TrainRoutes(config.local.device, config.address)) as routes:
        yield routes.set


def start(
    context: Context,
    ports: Ports,
    identity: Callable[[], Identity],
    own: OwnMedia,
) -> RitpService:
    """`identity` gives the certificates in force, which a reload may renew."""
    config, api, cleanup = context.config, context.api, context.cleanup
    table = HoldingTable(config.state_dir)
    cleanup.callback(table.close)
    context.run(table.keep_writing())
    set_route = None if config.formation else cleanup.enter_context(_kernel_routes(config))
    ritp = RitpService(config, identity(), ports.pipeline, table, own)
    cleanup.callback(ritp.close)
    context.on_reload(ritp.follow_classes, lambda: [config.classes])
    context.on_reload(ritp.follow_settings, lambda: [config.media, config.sections, config.blocks])
    context.on_reload(lambda: ritp.take_identity(identity()), lambda: [identity()])
    ports.by_name |= {name: socket.port for name, socket in ritp.sockets.items()}
    ports.sockets += ritp.sockets.values()
    ports.interface_hooks += ritp.interface_hooks
    api.topics |= {"links": ritp.links, "classes": ritp.classes}
    api.measures["links"] = ritp.link_totals
    api.queries["media"] = table.describe
    if isinstance(ritp.control, Train):
        context.run(ritp.control.recall_runs())
    elif set_route:
        api.topics["routes"] = ritp.control.describe
        ritp.control.trains.on_reach = set_route
    return ritp
