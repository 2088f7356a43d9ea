"""What a box keeps for its own media, whichever car calls over them."""

import logging
from typing import Any

from pydantic import TypeAdapter

from trainrouterd.config.models import Config
from trainrouterd.feature import Context, Ports
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.ritp.media.quota import Quota
from trainrouterd.ritp.media.resolver import Resolver
from trainrouterd.ritp.media.usage import Count
from trainrouterd.system import interfaces
from trainrouterd.system.records import Records

log = logging.getLogger(__name__)

STRICT, LOOSE = 1, "2"


class OwnMedia:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.resolver = Resolver(config.state_dir)
        self._counts = Records(config.state_dir / "quotas.sqlite", TypeAdapter(Count))
        self.quotas = {
            name: Quota(name, settings, self._counts)
            for name, settings in sorted(config.media.items())
            if not settings.listen
        }
        self.media = {
            name: OwnMedium(name, config.media[name], quota, self.resolver)
            for name, quota in self.quotas.items()
        }
        # With several default routes, a strict filter would drop the answers on all media but one.
        self._loose_filters = {
            name: interfaces.Override(
                interfaces.setting("ipv4", name, "rp_filter"), LOOSE, "answers may be dropped"
            )
            for settings in config.media.values()
            if (name := settings.interface)
        }

    def close(self) -> None:
        for quota in self.quotas.values():
            quota.review(last=True)
        for loose_filter in self._loose_filters.values():
            loose_filter.undo()
        self.resolver.close()
        self._counts.close()

    def follow_settings(self) -> None:
        for name, medium in self.media.items():
            medium.follow_settings(self._config.media[name])

    def follow_interfaces(self) -> None:
        self.resolver.hurry()
        for name, settings in self._config.media.items():
            if not (interface := settings.interface):
                continue
            if not interfaces.look_up(interface):
                log.warning("medium %s waits for an interface named %s", name, interface)
            elif interfaces.reverse_path_filter(interface) == STRICT:
                self._loose_filters[interface].apply()

    def describe_quotas(self) -> list[dict[str, Any]]:
        return [row for quota in self.quotas.values() for row in quota.describe()]


def start(context: Context, ports: Ports) -> OwnMedia:
    own = OwnMedia(context.config)
    context.cleanup.callback(own.close)
    context.on_reload(own.follow_settings, lambda: [context.config.media])
    ports.interface_hooks.append(own.follow_interfaces)
    context.api.topics["quotas"] = own.describe_quotas
    return own
