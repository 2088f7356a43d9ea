"""Turns pydantic's findings into sentences that end with the likely fix."""

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import get_args, get_origin
from unicodedata import normalize

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from trainrouterd.config.models import Config
from trainrouterd.errors import Key, SettingError

MAX_LISTED = 30
MAX_IN_ONE_LINE = 5
MAX_CHOICES = 40
MAX_WORD = 200  # too long to resemble any choice
MAX_SUGGESTIONS = 1000  # each takes a while to find
MAX_CHARACTERS = 700  # of one line, which may quote what was given

_EXPECTED = {
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "bool_type": "true or false, without quotes",
    "model_type": "a table, such as [{table}]",
    "dict_type": "a table, such as [{table}]",
    "list_type": "a list of tables; head each one [[{table}]]",
}


def suggestion(word: str, choices: Sequence[str]) -> str:
    if close := get_close_matches(normalize("NFKC", word[:MAX_WORD]).lower(), choices, n=1):
        return f'did you mean "{close[0]}"?'
    if not choices:
        return "there are none"
    more = f", and {len(choices) - MAX_CHOICES:,} more" * (len(choices) > MAX_CHOICES)
    return f"choose from {', '.join(choices[:MAX_CHOICES])}{more}"


def abridged(errors: Sequence[str], most: int = MAX_LISTED, unseen: int = 0) -> list[str]:
    """The first few, with the middle of any long line cut out, and a count of the rest."""
    half, rest = MAX_CHARACTERS // 2, len(errors) + unseen - most
    shown = [re.sub(rf"(?m)^(.{{{half}}}).+(.{{{half}}})$", r"\1 ... \2", e) for e in errors[:most]]
    return shown + [f"and {rest:,} more error{'s' * (rest > 1)}"] * (rest > 0)


def explain(error: ValidationError, root: type[BaseModel] = Config) -> Iterator[SettingError]:
    for number, finding in enumerate(error.errors(include_url=False)):
        key = tuple(part for part in finding["loc"] if part != "[key]")
        is_unseen = number >= MAX_SUGGESTIONS and finding["type"] == "extra_forbidden"
        yield SettingError(key, "unknown key" if is_unseen else _sentence(root, key, finding))


def _sentence(root: type[BaseModel], key: Key, finding: ErrorDetails) -> str:
    kind, given, context = finding["type"], finding["input"], finding.get("ctx", {})
    match kind:
        case "value_error":
            return str(context["error"])
        case "extra_forbidden":
            return _unknown(root, key)
        case "missing":
            return "this key is required; add it"
        case "literal_error":
            choices = re.findall(r"'([^']*)'", context["expected"])
            return f"{given!r} is not allowed; {suggestion(str(given), choices)}"
        case "greater_than_equal":
            return f"{given} is too small; the least is {context['ge']}"
        case "less_than_equal":
            return f"{given} is too large; the most is {context['le']}"
        case "too_long":
            count = context["actual_length"] or len(given)  # pydantic may stop counting
            return f"there are {count:,}; the most is {context['max_length']}"
        case "too_short":
            return f"there are {len(given)}; the least is {context['min_length']}"
    if kind in _EXPECTED and key:
        return "expected " + _EXPECTED[kind].format(table=".".join(map(str, key)))
    return finding["msg"]


def _unknown(root: type[BaseModel], key: Key) -> str:
    word = str(key[-1])
    known = [each.alias or name for name, each in _table_at(root, key[:-1]).model_fields.items()]
    if word in root.model_fields and not get_close_matches(word, known):
        return "unknown key in this table; move it to the top of the file, above every [table]"
    return f"unknown key; {suggestion(word, known)}"


def _table_at(model: type[BaseModel], key: Key) -> type[BaseModel]:
    """The model of the table at a key. Names and indexes on the way choose no field."""
    parts = iter(key)
    for part in parts:
        annotation = model.model_fields[str(part)].annotation
        if get_origin(annotation) in (dict, list):
            next(parts, None)
        model = next(
            kind
            for kind in (annotation, *get_args(annotation))
            if isinstance(kind, type) and issubclass(kind, BaseModel)
        )
    return model


def one_line(error: ValidationError, root: type[BaseModel]) -> str:
    """For a request to the API, which has no lines."""
    first = islice(explain(error, root), MAX_IN_ONE_LINE)
    errors = [": ".join([*map(str, each.key), str(each)]) for each in first]
    return "; ".join(abridged(errors, MAX_IN_ONE_LINE, error.error_count() - len(errors)))
