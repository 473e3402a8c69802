"""What `vnfctl reload --dry-run` prints."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ryu_vnf_app.cli.tables import printable

_MOST_NAMED = 3  # of the flows that change alike


def preview_text(preview: dict[str, Any]) -> str:
    sections = {
        "Configuration": preview["changes"],
        "Flows": list(_flow_lines(preview["flows"])),
        "Instances": [f"{each['id'] or each['function']}: {each['effect']}" for each in preview["instances"]],
        "Rules": list(_rule_lines(preview["rules"])),
        **({"Warnings": preview["warnings"]} if preview["warnings"] else {}),
    }
    blocks = (
        "\n  ".join([title, *map(printable, lines or ["no change"])]) for title, lines in sections.items()
    )
    return "\n".join([*blocks, "Nothing has been changed."])


def _treatment(entry: dict[str, Any]) -> str:
    if entry["policy"] is None:
        return "no policy"
    return f"{entry['policy']} ({' > '.join(entry['chain']) or entry.get('action') or 'no chain'})"


def _flow_lines(flows: list[dict[str, Any]]) -> Iterator[str]:
    alike = defaultdict(list)
    for flow in flows:
        now, then = _treatment(flow), " or ".join(map(_treatment, flow["then"]))
        change = f"stay with {now}, under its new settings" if now == then else f"go from {now} to {then}"
        alike[change].append(f"{flow['src']} > {flow['dst']}")
    for change, ends in alike.items():
        more = f", and {len(ends) - _MOST_NAMED:,} more" if len(ends) > _MOST_NAMED else ""
        yield f"{len(ends):,} would {change}: {', '.join(ends[:_MOST_NAMED])}{more}"


def _rule_lines(rules: dict[str, int]) -> Iterator[str]:
    if rules["punt_added"] or rules["punt_removed"]:
        where = "1 switch" if rules["switches"] == 1 else f"each of {rules['switches']:,} switches"
        yield f"of policies, in {where}: {rules['punt_added']:,} added, {rules['punt_removed']:,} removed"
    if rules["of_flows"]:
        yield f"of flows: up to {rules['of_flows']:,} rewritten"
