"""YAML and JSON as plain data that remembers its lines.

YAML 1.1 would make false of `no`, 8 of `010`, 750 of `12:30` and 1.1 of `1.10`. Here a scalar stays the
text that was written, unless it is null or an ordinary integer. The field that takes it converts it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Union

import yaml

from ryu_vnf_app.formats.text import MAX_DEPTH, TOO_DEEP, Source
from ryu_vnf_app.model.errors import InputError

Step = Union[str, int]
_Lines = dict[int, dict[Step, int]]  # by the id of a list or a mapping, the line of each entry

MAX_ALIASED_VALUES = 1_000_000
_CHARACTERS_OF_A_VALUE = 64  # a longer text counts as several

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_STANDARD_TAG = re.compile(r"!|tag:yaml.org,2002:(str|int|float|bool|null|seq|map)")
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@dataclass(frozen=True)
class Document:
    source: Source
    data: Any
    lines: _Lines | None = None  # JSON's are worked out only for a fault

    def located(self) -> Document:
        if self.lines is not None:
            return self
        # Tabs and surrogate pairs are all of JSON that YAML parsers refuse.
        text = re.sub(r"\\u[dD]", r"\\u0", self.source.text.replace("\t", " "))
        try:
            return _YamlReader(Source(self.source.file, text)).read()
        except InputError:
            return Document(self.source, self.data, {})

    def line_of(self, path: Iterable[Step]) -> int | None:
        """The line of the value at `path`, or else of the nearest one that holds it."""
        document = self.located()
        lines = document.lines or {}
        value, line = document.data, 1 if lines else None
        for step in path:
            entries = lines.get(id(value), {})
            if step in entries:
                value, line = value[step], entries[step]
        return line


def looks_like_json(source: Source) -> bool:
    return source.text.lstrip().startswith(("{", "[", "//", "/*"))


def parse_document(source: Source) -> Document:
    if looks_like_json(source):
        try:
            return Document(source, parse_json(source))
        except _NotJson:
            if source.file.lower().endswith(".json"):
                raise
    return _YamlReader(source).read()


def with_natural_types(value: Any) -> Any:
    """Numbers and booleans for the text that spells them, where no field says what is expected."""
    if isinstance(value, dict):
        return {key: with_natural_types(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_natural_types(item) for item in value]
    if isinstance(value, float) or (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return float(value)
    if isinstance(value, str):
        return {"true": True, "false": False}.get(value.lower(), value)
    return value


class _NotJson(InputError):
    """It may still be YAML in its flow style."""


class _WrittenNumber(float):
    """A JSON number that keeps its spelling for when it is a name, as `1.10` may be."""

    text = ""

    def __str__(self) -> str:
        return self.text


def _json_float(text: str) -> float:
    number = _WrittenNumber(text)
    number.text = text
    return number


def _json_depth(text: str) -> int:
    unescaped = text.encode().replace(b"\\\\", b"").replace(b'\\"', b"")
    brackets = b"".join(unescaped.split(b'"')[::2]).translate(None, _ALL_BUT_BRACKETS)
    return max(accumulate(1 if mark in b"[{" else -1 for mark in brackets), default=0)


def parse_json(source: Source) -> Any:
    if _json_depth(source.text) > MAX_DEPTH:
        raise source.error(TOO_DEEP)

    def mapping(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            _YamlReader(Source(source.file, source.text.replace("\t", " "))).read()  # names key and line
            raise source.error("a key is given twice")
        return found

    def integer(text: str) -> int | float:
        return int(text) if len(text) < 30 else _json_float(text)

    try:
        return json.loads(source.text, object_pairs_hook=mapping, parse_float=_json_float, parse_int=integer)
    except json.JSONDecodeError as error:
        raise _NotJson(f"bad JSON at column {error.colno}: {error.msg}", source.file, error.lineno) from None


class _YamlReader:
    """Builds data from the parser's events, so that a limit stops it as soon as it is passed."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.events: Iterator[Any] = iter(())
        self.lines: _Lines = {}
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # a value, how many it holds, and its depth
        self.values = self.aliased = self.deepest = 0

    def read(self) -> Document:
        found = []
        try:
            self.events = yaml.parse(self.source.text, _LOADER)
            for event in self.events:
                if isinstance(event, yaml.DocumentStartEvent):
                    value = self._value(next(self.events), 1)
                    if value is not None:
                        found.append(value)
                    if len(found) > 1:
                        raise self._error("a second document starts here; a file holds one", event)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            offset = self.source.text.find(chr(error.character))
            cause = f"YAML does not allow the character U+{error.character:04X}"
            raise self.source.error(cause, self.source.line_at(max(offset, 0))) from None
        if not found:
            raise self.source.error("the file holds nothing but comments")
        return Document(self.source, found[0], self.lines)

    def _error(self, cause: str, event: Any) -> InputError:
        return self.source.error(cause, event.start_mark.line + 1)

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        rows = self.source.text.rstrip("\n").split("\n")
        line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(rows))
        if "nesting depth" in str(error.problem):  # the parser reads ahead, and has a limit of its own
            return self.source.error(TOO_DEEP, line)
        if re.match(r" *\t", rows[line - 1]):
            return self.source.error("YAML is indented with spaces, not with tabs", line)
        for suspect in (line, max(line - 1, 1)):  # the parser may notice only on the next line
            if re.search(r"(^ *|[:-])\xa0", rows[suspect - 1]):
                return self.source.error(
                    "this line has a no-break space where YAML needs a plain one", suspect
                )
        cause = f"bad YAML: {error.problem}"
        if error.context and error.context_mark:
            cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
        return self.source.error(cause, line)

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        if depth > MAX_DEPTH:
            raise self._error(TOO_DEEP, event)
        if event.tag is not None and not _STANDARD_TAG.fullmatch(event.tag):
            raise self._error(f"unknown YAML tag {event.tag!r}; quote text that starts with `!`", event)
        values_before, deepest_before = self.values, self.deepest
        self.values, self.deepest = self.values + 1, depth
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event)
            self.values += len(event.value) // _CHARACTERS_OF_A_VALUE
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(depth)
        else:
            value = self._mapping(depth)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - values_before, self.deepest - depth)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self.anchors:
            raise self._error(f"*{event.anchor} refers to no finished anchor before it", event)
        value, size, height = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        self.deepest = max(self.deepest, depth + height)
        if self.aliased > MAX_ALIASED_VALUES:
            text_mb = MAX_ALIASED_VALUES * _CHARACTERS_OF_A_VALUE // 10**6
            cause = f"aliases expand to more than {MAX_ALIASED_VALUES:,} values, or {text_mb} MB of text"
            raise self._error(cause, event)
        if self.deepest > MAX_DEPTH:
            raise self._error(TOO_DEEP, event)
        return value

    def _sequence(self, depth: int) -> list[Any]:
        items: list[Any] = []
        lines: dict[Step, int] = {}
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            lines[len(items)] = event.start_mark.line + 1
            items.append(self._value(event, depth + 1))
        self.lines[id(items)] = lines
        return items

    def _mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        lines: dict[Step, int] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            value = self._value(event, depth + 1)
            if isinstance(value, (list, dict)):
                raise self._error("a key must be plain text", event)
            key = event.value if isinstance(event, yaml.ScalarEvent) else str(value)
            if key in entries:
                raise self._error(f"duplicate key {key!r}, first given on line {lines[key]}", event)
            lines[key] = event.start_mark.line + 1
            entries[key] = self._value(next(self.events), depth + 1)
        if "<<" in entries:
            merged, line = entries.pop("<<"), lines.pop("<<")
            for other in merged if isinstance(merged, list) else [merged]:
                if not isinstance(other, dict):
                    raise self.source.error("`<<` merges a mapping, or a list of mappings", line)
                for key in other:
                    entries.setdefault(key, other[key])
                    lines.setdefault(key, self.lines[id(other)][key])
        self.lines[id(entries)] = lines
        return entries


def _scalar(event: Any) -> Any:
    text = event.value
    if event.style or (event.tag or "").endswith(":str"):
        return text
    if text in _NULLS:
        return None
    return int(text) if _INTEGER.fullmatch(text) else text
