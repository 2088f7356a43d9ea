"""How the names of hosts, formations and trains are spelt as DNS labels.

Clients do not agree. Browsers, curl and dig follow UTS 46. Python and Java follow IDNA 2003, in
which "ß" is "ss". Ground routers of version 0.1.0 only lower the case. So a name may have several
labels, though most have one. A label never stands for two names.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from encodings.idna import nameprep
from functools import lru_cache
from typing import TypeVar

from idna import uts46_remap

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_LABEL = 63
MAX_FORMATIONS = 4096  # whose labels are remembered


def _encoded(text: str) -> bytes:
    text = text.replace(".", "-")
    return text.encode() if text.isascii() else b"xn--" + text.encode("punycode")


def lowered(name: str) -> bytes:
    """In lower case, and in Punycode if it is not ASCII. It may be too long."""
    return _encoded(name.lower())


@lru_cache(MAX_FORMATIONS)
def spellings(name: str) -> tuple[bytes, ...]:
    """Those that fit in a label."""
    found = [lowered(name)]
    if not name.isascii():
        with suppress(UnicodeError):
            found.append(_encoded(uts46_remap(name, std3_rules=False)))
        with suppress(UnicodeError):
            found.append(_encoded(nameprep(name)))
    return tuple(label for label in dict.fromkeys(found) if 0 < len(label) <= MAX_LABEL)


def as_asked(label: bytes) -> bytes:
    """A label of a query, as we spell it. Some clients send UTF-8 as it was typed."""
    if not label.isascii():
        with suppress(UnicodeError, IndexError):
            return spellings.__wrapped__(label.decode())[:2][-1]  # it must not fill the cache
    return label.lower()


def _shared_out(choices: Mapping[str, tuple[bytes, ...]]) -> dict[bytes, str]:
    """Every name's first choice comes before any other choice."""
    owners: dict[bytes, str] = {}
    for wanted in (slice(1), slice(1, None)):
        for name, labels in choices.items():
            for label in labels[wanted]:
                owners.setdefault(label, name)
    return owners


@lru_cache(MAX_FORMATIONS)
def _warn(text: str) -> None:
    """Once, though names are worked out again at every change."""
    log.warning("%s", text)


def labelled(names: tuple[str, ...]) -> dict[bytes, str]:
    """Which of these names each label means. One too long is cut short, if that is unambiguous."""
    owners = _shared_out({name: spellings(name) for name in names})
    cut = {name: whole[:MAX_LABEL] for name in names if len(whole := lowered(name)) > MAX_LABEL}
    alike, named = Counter(cut.values()), set(owners.values())
    for name in (name for name in names if name not in named):
        if name in cut:
            _warn(f"the name {name} is too long for DNS, which allows {MAX_LABEL} bytes encoded")
        else:
            _warn(f"DNS cannot tell {name} from {owners[lowered(name)]}; rename one of them")
    return owners | {
        label: name for name, label in cut.items() if alike[label] == 1 and label not in owners
    }


def beside(own: Mapping[str, T], others: Mapping[str, T]) -> dict[str, T]:
    """Those of `others` are added whose names DNS can tell from all of `own`."""
    taken = {lowered(name) for name in own}
    return {**own, **{name: each for name, each in others.items() if lowered(name) not in taken}}


@lru_cache(MAX_FORMATIONS)
def of_hosts(hosts: tuple[str, ...]) -> Mapping[bytes, str]:
    return labelled(hosts)


@lru_cache(MAX_FORMATIONS)
def joined(number: str, hosts: tuple[str, ...]) -> Mapping[bytes, str]:
    """Which host each TRAIN-HOST means. Clients encode it whole; version 0.1.0, in halves."""
    whole = _shared_out({host: spellings(f"{number}-{host}") for host in hosts})
    halves = {lowered(number) + b"-" + lowered(host): host for host in hosts}
    return {label: host for label, host in halves.items() if len(label) <= MAX_LABEL} | whole


def decoded(label: bytes) -> str:
    with suppress(UnicodeError):
        if label.startswith(b"xn--"):
            return label[4:].decode("punycode")
    return label.decode(errors="replace")


def joined_labels(train: bytes, host: bytes) -> set[bytes]:
    """The labels of the TRAIN-HOST that goes with HOST.TRAIN."""
    return {train + b"-" + host, *spellings(f"{decoded(train)}-{decoded(host)}")}
