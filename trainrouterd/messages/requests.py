"""The options of each request. They come as text, from a query or the command line."""

from typing import Annotated

from pydantic import Field, PlainValidator, WithJsonSchema

from trainrouterd.api.calls import Options
from trainrouterd.config import values
from trainrouterd.messages.wire import MAX_VERSION, OWN_NAMES, is_own

MAX_TIME_S = 3650 * 86400
TEXT = WithJsonSchema({"type": "string"})


def _time(value: object) -> float:
    seconds = 0.0 if values.plain(value).lower() == "now" else values.duration(value)
    if seconds > MAX_TIME_S:
        raise ValueError("the most is 3650 days")
    return seconds


def _label(value: object) -> str:
    if is_own(text := values.text(value)):
        raise ValueError(f"{OWN_NAMES}; give another")
    return text


Label = Annotated[str, PlainValidator(_label), TEXT]
Name = Annotated[str, PlainValidator(values.name), TEXT]
Text = Annotated[str, PlainValidator(values.text), TEXT]
Time = Annotated[float, PlainValidator(_time), TEXT]
Count = Annotated[int, Field(ge=0, le=MAX_VERSION)]


class Nothing(Options):
    pass


class One(Options):
    id: Annotated[Text, Field(description="The message's")]


class Page(Options):
    after: Annotated[Count, Field(description="List only those with a higher serial")] = 0
    rows: Annotated[int, Field(ge=1, le=200, description="The most to list")] = 200


class Send(Options):
    to: Annotated[Name, Field(description="A router, a formation or a train number")]
    within: Annotated[Time | None, Field(description="A deadline such as 10m, or now")] = None
    max_cost: Annotated[
        float | None, Field(ge=0, le=1e15, description="In the unit of the media's cost")
    ] = None
    name: Annotated[Label | None, Field(description="A label for the recipient")] = None
    key: Annotated[Text | None, Field(description="A repeat with this key sends nothing")] = None
    traffic_class: Annotated[
        Name | None, Field(alias="class", description="The class whose priority it takes")
    ] = None


class Publish(Options):
    name: Annotated[Label, Field(description="The item's")]
    lifetime: Annotated[Time, Field(description="Such as 1h")]
    version: Annotated[Count | None, Field(description="The next, if left out")] = None
    to: Annotated[Name | None, Field(description="The ground router; else the nearest")] = None


class Get(Options):
    name: Annotated[Label, Field(description="The item's")]
    min_version: Annotated[Count, Field(description="Pass over copies of a lower version")] = 0
    wait: Annotated[Time, Field(description="How long to wait for it; 30s if left out")] = 30.0
