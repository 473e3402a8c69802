"""What differs between two configurations, in sentences for an operator."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config.address_sets import AddressSet
from ryu_vnf_app.model.config.policies import Policy
from ryu_vnf_app.model.config.root import Config

# For each list of the configuration: what an entry is called, and the key that names it.
_LISTS = {
    "policies": ("policy", "name"),
    "appliances": ("appliance", "id"),
    "sites": ("the site at switch", "switch"),
    "switches": ("the entry for switch", "switch"),
}
_MAY_BE_SECRET = ("token", "read_token", "env", "argv", "command")  # whoever reads events may not know them
_LONGEST_VALUE = 200


def differences(old: Config, new: Config) -> list[str]:
    found: list[str] = []
    for section, after in new:
        before = getattr(old, section)
        if before == after:
            continue
        if section == "functions":
            found += _of_entries("function", before, after)
        elif section == "groups":
            found += _of_groups(before, after)
        elif section in _LISTS:
            noun, key = _LISTS[section]
            found += _of_entries(noun, *({getattr(e, key): e for e in each} for each in (before, after)))
        else:
            values = (config.model_dump(mode="json", include={section})[section] for config in (old, new))
            found += [f"a setting was changed: {each}" for each in _of_values(section, *values)]
    names = [[policy.name for policy in config.policies] for config in (old, new)]
    kept = set(names[0]) & set(names[1])
    if [name for name in names[0] if name in kept] != [name for name in names[1] if name in kept]:
        found.append("the policies were reordered")
    return found


def policy_differences(old: Sequence[Policy], new: Sequence[Policy]) -> list[str]:
    return list(_of_entries("policy", *({each.name: each for each in policies} for policies in (old, new))))


def _of_entries(noun: str, old: Mapping[Any, Record], new: Mapping[Any, Record]) -> Iterator[str]:
    for name in {**new, **old}:
        before, after = old.get(name), new.get(name)
        if before is None or after is None:
            yield f"{noun} {name} was {'added' if before is None else 'removed'}{_outline(before or after)}"
        elif before != after:  # a policy may differ only in what its groups hold
            changes = list(_of_values("", before.model_dump(mode="json"), after.model_dump(mode="json")))
            yield from [f"{noun} {name} was changed: {', '.join(changes)}"] if changes else ()


def _of_groups(old: Mapping[str, AddressSet], new: Mapping[str, AddressSet]) -> Iterator[str]:
    for name in {**new, **old}:
        before, after = (dict.fromkeys(each[name].prefixes if name in each else ()) for each in (old, new))
        changes = {
            "added": [str(each) for each in after if each not in before],
            "removed": [str(each) for each in before if each not in after],
        }
        if not (before and after):
            yield f"group {name} was {'added' if after else 'removed'}: {_shown(max(changes.values()))}"
        elif told := [f"{_shown(prefixes)} {what}" for what, prefixes in changes.items() if prefixes]:
            yield f"group {name} was changed: {', '.join(told)}"


def _outline(entry: Record | None) -> str:
    """A policy is given in full, so that one which was removed by mistake can be put back."""
    if not isinstance(entry, Policy):
        return ""
    return f": {_shown(entry.model_dump(mode='json', exclude={'name'}, exclude_defaults=True))}"


def _of_values(path: str, old: Any, new: Any) -> Iterator[str]:
    key = path.rpartition(".")[2]
    if old == new:
        return
    if key in _MAY_BE_SECRET:
        yield path
    elif isinstance(old, dict) or isinstance(new, dict):
        before, after = (each if isinstance(each, dict) else {} for each in (old, new))
        is_another_kind = before.get("kind") != after.get("kind") and key == "run"
        for name in ["kind"] if is_another_kind else {**after, **before}:
            yield from _of_values(f"{path}.{name}".lstrip("."), before.get(name), after.get(name))
    elif key == "rules" and path.startswith("run."):
        former, present = (Counter(map(json.dumps, each or ())) for each in (old, new))
        added, removed = sum((present - former).values()), sum((former - present).values())
        yield f"{path} ({added:,} added, {removed:,} removed)" if added or removed else f"{path} (reordered)"
    else:
        yield f"{path} from {_shown(old)} to {_shown(new)}"


def _shown(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    text = "nothing" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."
