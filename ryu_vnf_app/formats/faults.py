"""pydantic's findings, in the words and places of the user's file."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ryu_vnf_app.model.errors import FieldError, InputError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound=BaseModel)
Path = tuple[Union[str, int], ...]

_MOST_SHOWN = 5
_TOKENS = ("token",), ("read_token",)  # they stay out of logs
_EXPECTED = {
    "model_type": "a mapping of keys to values",
    "model_attributes_type": "a mapping of keys to values",
    "dict_type": "a mapping of keys to values",
    "list_type": "a list",
    "tuple_type": "a list",
    "string_type": "text",
    "path_type": "a file's path",
    "float_type": "a number",
    "float_parsing": "a number",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}


@dataclass(frozen=True)
class Fault:
    path: Path
    cause: str
    about_key: bool = False

    def __str__(self) -> str:
        steps = self.path[:-1] if self.about_key else self.path
        place = "".join(f"[{step}]" if isinstance(step, int) else f".{_plain(step)}" for step in steps)
        return f"{place.removeprefix('.')}: {self.cause}" if place else self.cause


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    folded = word.strip().casefold()[:200]
    close = difflib.get_close_matches(folded, by_folded, 1, 0.7)
    close = close or [name for name in by_folded if name.startswith(f"{folded}_")]
    return f"; did you mean {by_folded[close[0]]!r}?" if close else ""


def shown(value: Any) -> str:
    if isinstance(value, (dict, list)):
        return "a mapping" if isinstance(value, dict) else "a list"
    text = "an empty value" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def build(
    model: type[Model],
    data: Any,
    file: str | None = None,
    line: int | Callable[[Path], int | None] | None = None,
) -> Model:
    """`data` as a `model`, or an InputError that lists the first few faults."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = faults_of(model, error)
    placed = [
        InputError(str(fault), file, line(fault.path) if callable(line) else line)
        for fault in faults[:_MOST_SHOWN]
    ]
    first, *others = sorted(placed, key=lambda fault: fault.line or 0)
    rows = [first.cause, *(f"  {other}" for other in others)]
    if len(faults) > _MOST_SHOWN:
        rows.append("  and more")
    raise InputError("\n".join(rows), file, first.line)


def faults_of(model: type[BaseModel], error: ValidationError) -> list[Fault]:
    found = error.errors(include_url=False)[:100]
    # A misspelt key is also a missing one, and once is enough.
    misspelt = {item["loc"][:-1] for item in found if item["type"] == "extra_forbidden"}
    return [
        _fault(model, item) for item in found if item["type"] != "missing" or item["loc"][:-1] not in misspelt
    ]


def _plain(key: str) -> str:
    return key if key.isprintable() and len(key) <= 60 else shown(key)


def _fault(model: type[BaseModel], item: ErrorDetails) -> Fault:
    kind, context, value = item["type"], item.get("ctx", {}), item["input"]
    path, keys = _follow(model, item["loc"])
    if kind == "extra_forbidden":
        hint = did_you_mean(str(path[-1]), keys) or f" (known: {', '.join(keys)})"
        return Fault(path, f"unknown key {shown(path[-1])}{hint}", about_key=True)
    if kind == "missing":
        what = f"the key {path[-1]!r}" if isinstance(path[-1], str) else "an item"
        return Fault(path, f"{what} is missing", about_key=True)
    if kind == "value_error":
        cause = context["error"]
        return Fault((*path, *cause.path) if isinstance(cause, FieldError) else path, str(cause))
    if kind == "union_tag_not_found":
        return Fault(path, f"the key {context['discriminator']} is missing")
    if kind == "union_tag_invalid":
        cause = f"unknown kind {shown(context['tag'])} (known: {context['expected_tags']})"
        return Fault((*path, "kind"), cause, about_key=True)
    if path == ("version",) and isinstance(value, int) and value > 1:
        return Fault(path, f"{value} is newer than this program, which reads version 1: upgrade ryu-vnf-app")
    wanted = (
        f"must be {_EXPECTED[kind]}" if kind in _EXPECTED else re.sub(r"^\w+ should", "must", item["msg"])
    )
    if kind in ("too_short", "too_long") or path[-1:] in _TOKENS:
        return Fault(path, wanted.replace(" after validation", ""))
    comma = kind == "float_parsing" and re.fullmatch(r"[0-9.]+,[0-9,.]+", str(value))
    hint = "; write a decimal point, and no thousands separator" if comma else ""
    return Fault(path, f"{wanted}, not {shown(value)}{hint}")


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) is Union:
        return [choice for arg in get_args(annotation) if arg is not type(None) for choice in _choices(arg)]
    return [annotation]


def _follow(model: type[BaseModel], location: Sequence[str | int]) -> tuple[Path, list[str]]:
    """The location without the steps that pydantic adds, and the keys that its last step could have been."""
    path: list[str | int] = []
    keys: list[str] = []
    annotation: Any = model
    for step in location:
        choices = _choices(annotation)
        if len(choices) > 1:  # the step names a member of a union
            annotation = next((choice for choice in choices if _has_kind(choice, step)), Any)
        elif step != "[key]":
            path.append(step)
            fields = getattr(choices[0], "model_fields", {})
            keys = list(fields)
            annotation = fields[step].annotation if step in fields else (Any, *get_args(choices[0]))[-1]
    return tuple(path), keys


def _has_kind(choice: Any, kind: str | int) -> bool:
    field = getattr(choice, "model_fields", {}).get("kind")
    return field is not None and kind in get_args(field.annotation)
