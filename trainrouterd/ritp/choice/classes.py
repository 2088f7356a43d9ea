"""Compiles the classes of the config into the fast path's classifier."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from trainrouterd.config import zone_plan
from trainrouterd.config.addressing import tag_of, tags_of_medium
from trainrouterd.config.models import Config, TrafficClass
from trainrouterd.config.wording import suggestion
from trainrouterd.config.zones import MAIN, Zone
from trainrouterd.fastpath.core import Classifier, Ritp
from trainrouterd.fastpath.tables import Carriage, ClassRule, Treatment, span_of
from trainrouterd.ritp.choice.selection import USES

USUAL_RESEND_S = 5.0
ONLY_MAIN = {MAIN: Zone()}
POLICIES = {use: policy for policy, use in USES.items()}


def classifier_of(config: Config) -> Classifier:
    zones = {name: zone_plan.settings_of(config, name) for name in zone_plan.names(config)}
    return classifier(config.classes.values(), zones)


def classifier(
    classes: Iterable[TrafficClass], zones: Mapping[str, Zone] = ONLY_MAIN
) -> Classifier:
    """Classes are numbered from 1, in order. Class 0 is the rest, switched by rate.

    `zones` are in the order of their numbers.
    """
    treatments = [treatment(TrafficClass())]
    rules = []
    for number, settings in enumerate(classes, start=1):
        treatments.append(treatment(settings))
        rule = ClassRule(
            number,
            dscp=[(value, value) for value in settings.dscp],
            protocol=[(value, value) for value in settings.protocol],
            source=[span_of(network) for network in settings.source],
            destination=[span_of(network) for network in settings.destination],
            source_port=settings.source_port,
            destination_port=settings.destination_port,
            zones=_zones(settings, zones),
        )
        if settings.port:
            rules.append(rule._replace(source_port=settings.port))
            rules.append(rule._replace(destination_port=settings.port))
        else:
            rules.append(rule)
    return Classifier(treatments, rules)


def _zones(settings: TrafficClass, zones: Mapping[str, Zone]) -> list[int] | None:
    """Guests, and zones that we do not know, claim no class by their marks or ports alone."""
    if settings.matches_everything:
        return None
    named = settings.zone or [name for name, zone in zones.items() if not zone.guests]
    return [number for number, name in enumerate(zones) if name in named]


def treatment(settings: TrafficClass) -> Treatment:
    return Treatment(
        POLICIES[settings.use],
        settings.priority,
        settings.resend,
        settings.lifetime or USUAL_RESEND_S * settings.resend,
        sorted({tag_of(medium) for medium in settings.media}),
        settings.spill_below or 0,
        settings.share or 0,
        bool(settings.zone) or settings.matches_everything,
    )


def carriage(classes: Mapping[str, TrafficClass], name: str) -> Carriage:
    return Carriage(treatment(classes[name]), 1 + list(classes).index(name))


def remarks_on_media(config: Config) -> Iterator[tuple[str, str]]:
    """Only a note, since another car may have the medium."""
    for name, settings in config.classes.items() if config.formation and config.media else ():
        for medium in settings.media:
            if not any(tags_of_medium(medium)[1] == tag_of(own) for own in config.media):
                hint = suggestion(medium, list(config.media))
                yield "note", f'classes.{name}.media: this car has no "{medium}"; {hint}'


def describe(classes: Mapping[str, TrafficClass], ritp: Ritp) -> list[dict[str, Any]]:
    """What this router has sent in each class. The last, with no name, is the rest."""
    numbered = [*enumerate(classes.items(), start=1), (0, (None, TrafficClass()))]
    return [
        {
            "name": name,
            "use": settings.use,
            "priority": settings.priority,
            "resend": settings.resend,
            "lifetime_s": treatment(settings).lifetime_s or None,
            "zones": settings.zone,
            "media": settings.media,
            "spill_below_bps": settings.spill_below,
            "share": settings.share,
        }
        | ritp.tally(number)
        for number, (name, settings) in numbered
    ]
