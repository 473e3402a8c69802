"""This project's own formats: configurations, problems and plans."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from ryu_vnf_app.formats.document import Document, parse_document, with_natural_types
from ryu_vnf_app.formats.faults import Fault, Model, build, shown
from ryu_vnf_app.formats.text import FilePath, read_source
from ryu_vnf_app.model import Front, InputError, Plan, Problem
from ryu_vnf_app.model.config import Config, FunctionConfig, Site
from ryu_vnf_app.model.config.excesses import excesses_of
from ryu_vnf_app.model.config.programs import Command
from ryu_vnf_app.placement.registry import find

_NAMES: dict[Any, str] = {Config: "a configuration", Problem: "a problem", Plan: "a plan", Front: "a front"}


def kind_of(document: Document) -> type[Config | Problem | Plan | Front]:
    """The format that has most of the document's keys. A tie goes to the configuration."""
    keys = set(document.data) if isinstance(document.data, dict) else set()
    kinds: list[type[Config | Problem | Plan | Front]] = [Config, Problem, Plan, Front]
    return max(kinds, key=lambda kind: len(keys & set(kind.model_fields)))


def read_as(model: type[Model], document: Document) -> Model:
    data = document.data
    if not isinstance(data, dict):
        raise document.source.error(f"expected a mapping of keys to values, not {shown(data)}", 1)
    # A section whose entries are all commented out is null; `$schema` is for editors.
    data = {
        key: value
        for key, value in data.items()
        if key != "$schema" and (value is not None or key not in model.model_fields)
    }
    if isinstance(data.get("version"), str) and re.fullmatch("[0-9]{1,9}", data["version"]):
        data["version"] = int(data["version"])
    if isinstance(data.get("version"), int) and data["version"] > 1:
        data = {
            "version": data["version"],
            **dict.fromkeys(_required(model), ()),
        }  # its other keys may be new
    return build(model, data, document.source.file, document.line_of)


def _required(model: type[Model]) -> list[str]:
    return [name for name, field in model.model_fields.items() if field.is_required()]


def require_kind(document: Document, *wanted: type[Any]) -> None:
    found = kind_of(document)
    own_keys = isinstance(document.data, dict) and set(document.data) & set(found.model_fields)
    if found not in wanted and own_keys and not any(own_keys <= set(kind.model_fields) for kind in wanted):
        raise document.source.error(f"this is {_NAMES[found]}, where {_NAMES[wanted[0]]} is needed", 1)


def load_config(path: FilePath) -> Config:
    """A controller's configuration, with its relative paths made absolute."""
    return config_from(parse_document(read_source(path)))


def config_from(document: Document) -> Config:
    require_kind(document, Config)
    config = read_as(Config, document)
    for excess in excesses_of(config):
        raise document.source.error(str(Fault(excess.path, excess.cause)), document.line_of(excess.path))
    path: tuple[str, ...] = ("optimizer", "algorithm")
    try:
        algorithm = find(config.optimizer.algorithm)
        for name in config.optimizer.parameters:
            path = ("optimizer", "parameters", name)
            algorithm.check_parameters([name])
    except InputError as error:
        raise document.source.error(f"{'.'.join(path[:2])}: {error.cause}", document.line_of(path)) from None
    parameters = with_natural_types(config.optimizer.parameters)
    config = config.model_copy(update={"optimizer": _changed(config.optimizer, parameters=parameters)})
    return _anchored(config, Path(document.source.file).absolute().parent)


def load_plan(path: FilePath) -> Plan:
    document = parse_document(read_source(path))
    require_kind(document, Plan)
    return read_as(Plan, document)


def _changed(record: Model, **fields: Any) -> Model:
    return record.model_copy(update=fields)


def _anchored(config: Config, folder: Path) -> Config:
    def file(path: Path | str) -> Path:
        return folder / os.path.expanduser(path)

    def argument(word: str) -> str:
        """Only a file that is there: others may be no path at all, or for the program to make."""
        return (
            str(folder / word) if "/" in word and word[0] != "/" and os.path.isfile(folder / word) else word
        )

    def command(argv: list[str] | None) -> list[str] | None:
        # As in a shell, a program without a slash is looked for on PATH.
        return argv and [str(file(argv[0])) if "/" in argv[0] else argv[0], *map(argument, argv[1:])]

    def function(entry: FunctionConfig) -> FunctionConfig:
        if not isinstance(entry.run, Command):
            return entry
        return _changed(entry, run=_changed(entry.run, argv=command(entry.run.argv)))

    def with_files(record: Model) -> Model:
        return _changed(record, **{key: file(value) for key, value in record if isinstance(value, Path)})

    def site(entry: Site) -> Site:
        if entry.host is not None:  # its command is a file of that host
            return _changed(entry, ssh=with_files(entry.ssh))
        return _changed(entry, command=command(entry.command))

    tls = config.openflow.tls
    return _changed(
        config,
        cluster=config.cluster and with_files(config.cluster),
        state_dir=config.state_dir and file(config.state_dir),
        openflow=_changed(config.openflow, tls=tls and with_files(tls)),
        sites=[site(entry) for entry in config.sites],
        functions={name: function(entry) for name, entry in config.functions.items()},
    )
