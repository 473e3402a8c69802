"""Problems and plans with other ids for their nodes. The controller knows nodes only by datapath ids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ryu_vnf_app.model import Demand, Function, Plan, Problem


def problem_with_nodes(problem: Problem, ids: Mapping[str, str]) -> Problem:
    def renamed(names: Sequence[str] | None) -> list[str] | None:
        return None if names is None else [ids[name] for name in names]

    def function(old: Function) -> Function:
        at = {ids[site]: terms for site, terms in old.at.items()}
        return old.model_copy(update={"sites": renamed(old.sites), "at": at})

    def demand(old: Demand) -> Demand:
        return old.model_copy(update={"src": ids[old.src], "dst": ids[old.dst], "path": renamed(old.path)})

    changes = {
        "nodes": [
            each.model_copy(update={"id": ids[each.id], "label": each.label or each.id})
            for each in problem.nodes
        ],
        "links": [link.model_copy(update={"a": ids[link.a], "b": ids[link.b]}) for link in problem.links],
        "functions": {name: function(each) for name, each in problem.functions.items()},
        "demands": list(map(demand, problem.demands)),
    }
    return problem.model_copy(update=changes)


def plan_with_nodes(plan: Plan, ids: Mapping[str, str]) -> Plan:
    """A running plan may have an instance that is at no node any more."""
    instances = [each.model_copy(update={"node": ids.get(each.node, each.node)}) for each in plan.instances]
    routes = [each.model_copy(update={"walk": [ids[node] for node in each.walk]}) for each in plan.routes]
    return plan.model_copy(update={"instances": instances, "routes": routes})
