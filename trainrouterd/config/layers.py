"""A box's own file, laid over the fleet's file that it includes."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from trainrouterd.config.document import Document
from trainrouterd.config.wording import suggestion
from trainrouterd.errors import Key, SettingError, UserError

Data = dict[str, Any]


class Layer(NamedTuple):
    document: Document
    prefix: Key
    data: Data

    def depth(self, key: Key) -> int:
        """How much of a key's path it has."""
        value: Any = self.data
        for depth, part in enumerate(key):
            try:
                value = value[part]
            except (KeyError, IndexError, TypeError):
                return depth
        return len(key)


class Layers:
    def __init__(self, path: Path) -> None:
        box = Document(path)
        own = dict(box.data)
        include, chosen = own.pop("include", None), own.pop("profiles", [])
        self._layers = [Layer(box, (), own)]
        if include is not None:
            self._layers[:0] = _fleet_layers(box, include, chosen)
        elif chosen:
            raise box.error(
                [SettingError(("profiles",), "they are in a fleet's file; add include")]
            )
        self.data: Data = {}
        for layer in self._layers:
            self.data = _merged(self.data, layer.data)

    @property
    def is_large(self) -> bool:
        return any(layer.document.is_large for layer in self._layers)

    def error(self, faults: list[SettingError]) -> UserError:
        """Each fault is laid at the file that gave its key, or came nearest to."""
        by_document: dict[Document, list[SettingError]] = defaultdict(list)
        for fault in faults:
            layer = max(reversed(self._layers), key=lambda layer: layer.depth(fault.key))
            by_document[layer.document].append(SettingError(layer.prefix + fault.key, str(fault)))
        return UserError("\n".join(str(each.error(own)) for each, own in by_document.items()))


def _fleet_layers(box: Document, include: object, chosen: object) -> list[Layer]:
    if not isinstance(include, str) or not include or "\0" in include:
        raise box.error([SettingError(("include",), "expected one path, in quotes")])
    fleet = Document(box.path.parent / include)
    shared = dict(fleet.data)
    profiles = shared.pop("profile", {})
    for key in shared.keys() & {"include", "profiles"}:
        raise fleet.error([SettingError((key,), "only a box's own file has this key; remove it")])
    if not isinstance(profiles, dict) or not all(isinstance(p, dict) for p in profiles.values()):
        raise fleet.error([SettingError(("profile",), "expected tables such as [profile.car]")])
    names = list(map(str, chosen if isinstance(chosen, list) else [chosen]))
    for name in (name for name in names if name not in profiles):
        fix = suggestion(name, list(profiles))
        raise box.error([SettingError(("profiles",), f"{include} has no profile {name!r}; {fix}")])
    role = str(box.data.get("role", shared.get("role")))
    used = [name for name in dict.fromkeys([role, *names]) if name in profiles]
    return [Layer(fleet, (), shared), *(Layer(fleet, ("profile", n), profiles[n]) for n in used)]


def _merged(base: Data, over: Data) -> Data:
    """Tables merge, and anything else is replaced."""
    return base | {
        key: _merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in over.items()
    }
