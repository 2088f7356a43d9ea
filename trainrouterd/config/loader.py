"""The one way in for a config file. `check`, a start and a reload all come through here."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from trainrouterd.config.checks import check
from trainrouterd.config.layers import Data, Layers
from trainrouterd.config.models import Config
from trainrouterd.config.wording import explain
from trainrouterd.config.worker import apart
from trainrouterd.errors import Key, SettingError

MAX_PASSES = 6

Check = Callable[[Config], Iterable[SettingError]]


def _nothing(config: Config) -> Iterable[SettingError]:
    return ()


def load(path: Path, further: Check = _nothing) -> tuple[Config, Layers]:
    """One error lists faults of every kind: in values, between settings, and what `further` finds.

    Keys with bad values are left out, so that the rest can still be checked.
    """
    layers = Layers(path)
    if layers.is_large:
        return apart(path, _config_of, layers, path, further), layers
    return _config_of(layers, path, further), layers


def _config_of(layers: Layers, path: Path, further: Check) -> Config:
    data, faults, left_out = _with_usual_trust(deepcopy(layers.data)), [], []
    for attempt in range(MAX_PASSES):
        try:
            config = Config.model_validate(data, context=path.absolute().parent)
        except ValidationError as error:
            found = list(explain(error))
            faults += found * (not attempt)
            left_out += [_leave_out(data, fault.key) for fault in found]
            continue
        later = [*check(config), *further(config)]
        faults += _not_caused_by(left_out, later)
        if not faults:
            return config
        break
    raise layers.error(faults)


@contextmanager
def loaded(path: Path) -> Iterator[Config]:
    """A `SettingError` raised while the settings are in use gains its file and line."""
    config, layers = load(path)
    try:
        yield config
    except SettingError as fault:
        raise layers.error([fault]) from None


def _with_usual_trust(data: Data) -> Data:
    leads = ritp.get("lead") if isinstance(ritp := data.get("ritp"), dict) else None
    calls = leads if isinstance(leads, bool) and data.get("role") == "car" else data.get("media")
    name, trust = data.get("name"), data.get("trust", {} if calls else None)
    if isinstance(trust, dict) and isinstance(name, str):
        data["trust"] = {"ca": "ca.crt", "certificate": f"{name}.crt", "key": f"{name}.key"} | trust
    return data


def _leave_out(data: Data, key: Key) -> Key:
    """The key goes, or else the nearest table or list round it."""
    value: Any = data
    holder, path = data, key[:0]
    for depth, part in enumerate(key, start=1):
        if isinstance(value, dict) and part in value:
            holder, path, value = value, key[:depth], value[part]
        elif isinstance(value, list) and isinstance(part, int) and part < len(value):
            value = value[part]
        else:
            break
    if path:
        del holder[str(path[-1])]
    return path


def _not_caused_by(left_out: list[Key], faults: list[SettingError]) -> Iterator[SettingError]:
    """Those that lie apart from every key that was left out, and do not name one."""
    places, names = {path[:2] for path in left_out if path}, {path[-1] for path in left_out if path}
    for fault in faults:
        words = str(fault).replace('"', " ").replace("[", " ").replace("]", " ").split()
        if places.isdisjoint([fault.key[:1], fault.key[:2]]) and names.isdisjoint(words):
            yield fault
