"""Makes the JSON Schema and docs/keys.md from the models. Run as a module, it prints the latter."""

import ast
import inspect
import json
import sys
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, PlainValidator
from pydantic.fields import FieldInfo

from trainrouterd.config import railway, values
from trainrouterd.config.changes import is_live
from trainrouterd.config.models import Config
from trainrouterd.errors import Key
from trainrouterd.sensornet.battery import Plan

Schema = dict[str, Any]

PLAIN_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
UNITS = {
    values.duration: (("days", 86400), ("min", 60), ("s", 1), ("ms", 0.001)),
    values.duration_or_off: (("min", 60), ("s", 1)),
    values.size: ((" GB", 1e9), (" MB", 1e6)),
    values.bit_rate: ((" kbit/s", 1e3),),
    railway.length: (("m", 1),),
    railway.speed: ((" km/h", 1 / 3.6),),
}
LAYERING = {
    "include": {"type": "string", "description": "The fleet's file, which this one is laid over"},
    "profiles": {"type": ["string", "array"], "description": "Profiles to take from it"},
    "profile": {"type": "object", "additionalProperties": {"$ref": "#"}},
}
HEADING = """# Keys

This page is made from the code, by `python -m trainrouterd.cli.reference`.
[Configuration](configuration.md) explains values, files and reloading.
A key marked * takes one value or a list. One marked ↻ changes at a reload.
"""


@cache
def _docstrings(model: type) -> dict[str, str]:
    [body] = [
        node.body for node in ast.parse(inspect.getsource(model)).body if hasattr(node, "body")
    ]
    return {
        ast.unparse(field.target): " ".join(str(text.value.value).split())
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(text, ast.Expr)
        and isinstance(text.value, ast.Constant)
    }


def _meaning(model: type[BaseModel], name: str) -> str:
    own = (each for each in model.__mro__ if each.__module__.startswith("trainrouterd"))
    return next((_docstrings(each)[name] for each in own if name in _docstrings(each)), "")


def _unwrapped(kind: Any, notes: list[Any]) -> tuple[Any, list[Any]]:
    """The type without `Annotated` and `| None`, and all that was noted on it."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        inner = [n for each in arguments[1:] for n in getattr(each, "metadata", [each])]
        return _unwrapped(arguments[0], notes + inner)
    if origin in (Union, UnionType) and NoneType in arguments:
        return _unwrapped(arguments[0], notes)
    return kind, notes


def _schema(kind: Any, notes: list[Any], *, is_entry: bool = False) -> Schema:
    kind, notes = _unwrapped(kind, notes)
    origin, arguments = get_origin(kind), get_args(kind)
    if any(isinstance(note, PlainValidator) for note in notes):
        types = {list: ["array"], dict: ["string", "array", "object"]}.get(
            origin, ["string", "number"]
        )
        return {"type": types}
    if origin is list:
        many = {"type": "array", "items": _schema(arguments[0], [], is_entry=True)}
        one_will_do = any(isinstance(note, BeforeValidator) for note in notes)
        return {"anyOf": [many["items"], many]} if one_will_do else many
    if origin is dict:
        return {"type": "object", "additionalProperties": _schema(arguments[1], [])}
    if origin is Literal:
        return {"enum": list(arguments)}
    if kind in PLAIN_TYPES:
        bounds = {"minimum": "ge", "maximum": "le"}.items()
        found = {key: getattr(n, name) for n in notes for key, name in bounds if hasattr(n, name)}
        return {"type": PLAIN_TYPES[kind]} | found
    fields = kind.model_fields
    properties = {
        field.alias or name: _schema(field.annotation, field.metadata)
        | {"description": _meaning(kind, name) or f"The table {name}"}
        for name, field in fields.items()
    }
    # Only a list's entries must be whole in one file. A table may be finished by an included one.
    needed = [field.alias or name for name, field in fields.items() if field.is_required()]
    required = {"required": needed} if is_entry else {}
    return {"type": "object", "properties": properties, "additionalProperties": False} | required


def json_schema() -> Schema:
    schema = _schema(Config, [])
    schema["properties"] |= LAYERING
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "trainrouterd"} | schema


def _default(field: FieldInfo, notes: list[Any]) -> str:
    value = field.default
    if field.is_required() or value is None or value in ([], {}):
        return "required" * field.is_required()
    for note in notes:
        if units := UNITS.get(getattr(note, "func", None)):  # type: ignore[arg-type]
            unit, size = next(
                (each for each in units if value > each[1] or value == each[1] == 1), units[-1]
            )
            value = f"{value / size:g}{unit}"
    return f"`{json.dumps(value if isinstance(value, int | float | list) else str(value))}`"


def _tables(model: type[BaseModel], key: Key, title: str, *, live: bool) -> Iterator[str]:
    rows: list[str] = []
    inner: list[str] = []
    for name, field in model.model_fields.items():
        kind, notes = _unwrapped(field.annotation, field.metadata)
        name, text, origin = field.alias or name, _meaning(model, name), get_origin(kind)
        entry = get_args(kind)[-1] if origin in (list, dict) else kind
        if isinstance(entry, type) and issubclass(entry, BaseModel):
            path = (*key, name, *["NAME"] * (origin is dict))
            spelt = f"[{'.'.join(map(str, path))}]"
            heading = f"{'##' if live else '###'} `{f'[{spelt}]' if origin is list else spelt}`"
            inner += _tables(entry, path, f"{heading}\n\n{text}".rstrip(), live=live)
            continue
        if origin is Literal:
            text = f"{', '.join(f'`{json.dumps(each)}`' for each in get_args(kind))}. {text}"
        marks = " *" * any(isinstance(note, BeforeValidator) for note in notes)
        marks += " ↻" * (live and is_live((*key, name, "*")))
        rows.append(f"| `{name}`{marks} | {_default(field, notes)} | {text} |")
    yield "\n".join([title, "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""])
    yield from inner


def markdown() -> str:
    config = _tables(Config, (), "## Top level", live=True)
    return "\n".join([HEADING, *config, *_tables(Plan, (), "## A battery plan", live=False)])


if __name__ == "__main__":
    sys.stdout.write(markdown())
