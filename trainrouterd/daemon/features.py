"""The list of features, in the order in which they start. They stop in reverse.

Most cars have no radio or receiver, so a feature's libraries are imported only if it is configured.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from trainrouterd.daemon import guard
from trainrouterd.daemon.explain import Explainer
from trainrouterd.daemon.named_files import NamedFiles
from trainrouterd.fastpath.core import Pipeline
from trainrouterd.feature import Context, Ports
from trainrouterd.system.edges import edge
from trainrouterd.zones import service as zones_service

if TYPE_CHECKING:
    from trainrouterd.limits.service import LimitService
    from trainrouterd.management.credentials import Credentials
    from trainrouterd.messages.own import OwnMessages
    from trainrouterd.position.tracker import Position
    from trainrouterd.ritp.service import RitpService
    from trainrouterd.trust.certificates import Identity


async def start_router(context: Context, files: NamedFiles, ports: Ports) -> None:
    config, pipeline = context.config, ports.pipeline
    formation = position = media = ritp = messages = fleet = None
    zones = zones_service.start(context, ports)

    if config.formation:
        from trainrouterd.formation import multicast
        from trainrouterd.formation import service as formation_service

        formation = await formation_service.start(context, ports)
        multicast.start(context, ports, partial(guard.lan_interface, config))
        _classify_between_cars(context, pipeline)
        zones.block = partial(getattr, formation.watch, "block")

    if config.position:
        from trainrouterd.position import service as position_service

        position = position_service.start(
            context, lambda: files.lines, partial(guard.lan_interface, config)
        )
    locate = position.now if position else lambda: None

    if config.media or files.identity:
        from trainrouterd.ritp.media import own

        media = own.start(context, ports)

    if media and (identity := files.identity):
        from trainrouterd.ritp import service as ritp_service

        ritp = ritp_service.start(context, ports, lambda: files.identity or identity, media)
        zones.on_ground = ritp.zones_on_ground

    from trainrouterd.limits import service as limits_service

    limits = limits_service.start(context, ports, ritp.usable_rates if ritp else list)

    if ritp:
        messages = await _start_feeds_and_messages(context, ritp, limits, locate)

    explainer = Explainer(config, pipeline, formation, ritp, limits, zones.zones)
    context.api.queries["explain"] = explainer.explain

    if formation and ritp:
        from trainrouterd.formation import radio_cars

        radio_cars.start(context, formation, pipeline)

    if formation and media:
        from trainrouterd.lending import service as lending_service

        lending_service.start(context, ports, formation, media, ritp, limits, locate)

    if media and media.media:
        from trainrouterd.modems import service as modems_service

        modems_service.start(context, media)

    if formation or config.role == "ground":
        from trainrouterd.ground import service as ground_service

        fleet = await ground_service.start(context, formation, ritp, files.dns_key)

    if config.names_device:
        from trainrouterd.zones import names

        if formation:
            await names.start(context, pipeline, names.on_board(context, formation.discovery))
        elif fleet:
            await names.start(
                context, pipeline, partial(ground_service.answerer_for, config, fleet)
            )

    if ritp and media and messages:
        from trainrouterd.management import service as management_service

        credentials = _credentials(context, files, ritp)
        management_service.start(context, ritp, media, messages, credentials, locate)


@edge
async def _start_feeds_and_messages(
    context: Context,
    ritp: "RitpService",
    limits: "LimitService",
    locate: Callable[[], "Position | None"],
) -> "OwnMessages":
    from trainrouterd.messages import service as messages_service

    if context.config.areas or not context.config.formation:
        from trainrouterd.crossing import service as crossing_service

        crossing_service.start(context, ritp, limits, locate)
    return await messages_service.start(context, ritp)


def _credentials(context: Context, files: NamedFiles, ritp: "RitpService") -> "Credentials":
    """A reload must know what has come over the air, so that is kept with what it has read."""
    from trainrouterd.management.credentials import Credentials

    def current() -> "Identity":
        assert files.identity
        return files.identity

    def take(identity: "Identity") -> None:
        files.identity = identity
        ritp.take_identity(identity)

    return Credentials(context.config, current, take)


def _classify_between_cars(context: Context, pipeline: Pipeline) -> None:
    def follow_settings() -> None:
        classifier = None
        if context.config.classes:
            from trainrouterd.ritp.choice import classes

            classifier = classes.classifier_of(context.config)
        pipeline.low.classifier = pipeline.high.classifier = classifier

    follow_settings()
    context.on_reload(follow_settings, lambda: [context.config.classes])


def start_sensornet_node(context: Context, files: NamedFiles) -> None:
    from trainrouterd.sensornet import service as sensornet_service

    assert files.fleet_key
    sensornet_service.start(context, files.fleet_key.encode())
