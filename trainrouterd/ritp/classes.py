"""Compiles the classes of the config into the fast path's classifier."""

from collections.abc import Iterable

from trainrouterd.config.models import TrafficClass
from trainrouterd.fastpath.core import Classifier, Policy
from trainrouterd.fastpath.tables import ClassRule, span_of


def classifier(classes: Iterable[TrafficClass]) -> Classifier:
    """Classes are numbered from 1, in order. Class 0 is the rest, switched by rate."""
    policies = [Policy.BEST_RATE]
    rules = []
    for number, settings in enumerate(classes, start=1):
        policies.append(_policy(settings))
        rule = ClassRule(
            number,
            dscp=[(value, value) for value in settings.dscp],
            protocol=[(value, value) for value in settings.protocol],
            source=[span_of(network) for network in settings.source],
            destination=[span_of(network) for network in settings.destination],
            source_port=settings.source_port,
            destination_port=settings.destination_port,
        )
        if settings.port:
            rules.append(rule._replace(source_port=settings.port))
            rules.append(rule._replace(destination_port=settings.port))
        else:
            rules.append(rule)
    return Classifier(policies, rules)


def _policy(settings: TrafficClass) -> Policy:
    if settings.mode == "duplicate":
        return Policy.ALL_MEDIA
    return Policy.BEST_RATE if settings.prefer == "rate" else Policy.LEAST_LOSS
