"""The API as a table. Both the routes and the OpenAPI document are made from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Callable, Optional

from pydantic import BaseModel, Field

from ryu_vnf_app.model import InputError, Plan, Problem, status
from ryu_vnf_app.model.base import Count, Record
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.status import Operations


class FlowQuery(Record):
    policy: Optional[str] = Field(None, description="Only the flows of this policy.")
    instance: Optional[str] = Field(None, description="Only the flows that cross this instance.")
    offset: Count = Field(0, description="How many to skip.")
    limit: Optional[Count] = Field(None, description="The most to return. X-Total-Count says how many match.")


class BindingQuery(Record):
    instance: Optional[str] = Field(None, description="Only the clients of this instance.")


class EventQuery(Record):
    after: Count = Field(0, description="Only the events with a higher number.")


class Failure(Record):
    error: str


@dataclass(frozen=True)
class Reply:
    """For a handler that has more to say than its content."""

    content: Any
    code: int = 200
    headers: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Endpoint:
    """`handler` takes the operations, then whichever of `{name}`, the query and the body it has."""

    method: str
    path: str
    name: str
    summary: str
    handler: Callable[..., Any]
    returns: Any = None
    query: type[BaseModel] | None = None
    body: type[BaseModel] | None = None
    codes: tuple[int, ...] = (200,)


def _flows(operations: Operations, query: FlowQuery) -> Reply:
    part = slice(query.offset, None if query.limit is None else query.offset + query.limit)
    flows, total = operations.some_flows(query.policy, query.instance, part)
    return Reply(flows, headers={"X-Total-Count": str(total)})


def _bindings(operations: Operations, query: BindingQuery) -> list[status.BindingStatus]:
    if query.instance is not None and all(each.id != query.instance for each in operations.instances()):
        raise status.NotFound(f"there is no instance {query.instance!r}")
    return [each for each in operations.bindings() if query.instance in (None, *each.instances)]


def _policy(operations: Operations, name: str) -> status.PolicyStatus:
    for entry in operations.policies():
        if entry.policy.name == name:
            return entry
    raise status.NotFound(f"there is no policy {name!r}")


def _add_policy(operations: Operations, policy: Policy) -> Reply:
    if any(entry.policy.name == policy.name for entry in operations.policies()):
        raise status.Conflict(f"there already is a policy {policy.name!r}")
    return _put_policy(operations, policy.name, policy)


def _put_policy(operations: Operations, name: str, policy: Policy) -> Reply:
    if policy.name != name:
        raise InputError(f"the address names the policy {name!r}, but the body names {policy.name!r}")
    added = operations.put_policy(policy)
    return Reply(_policy(operations, name), 201 if added else 200)


def _reading(name: str, summary: str, returns: Any, operation: str | None = None) -> Endpoint:
    return Endpoint(
        "GET", f"/v1/{name}", name, summary, lambda ops: getattr(ops, operation or name)(), returns
    )


# fmt: off
ENDPOINTS = [
    _reading("status", "Counts, cost, and whether the switches are in sync", status.Summary, "summary"),
    _reading("topology", "Switches with their ports, and links", status.TopologyStatus),
    _reading("labels", "The name that each switch is shown by, for its id", dict[str, str]),
    _reading("hosts", "Hosts, and where they are attached", list[status.HostStatus]),
    Endpoint("GET", "/v1/flows", "flows", "Flows with their rates and routes",
             _flows, list[status.FlowStatus], query=FlowQuery),
    _reading("instances", "Instances with their state and load", list[status.InstanceStatus]),
    Endpoint("GET", "/v1/instances/{name}/counters", "instance_counters", "What its function has counted",
             lambda ops, name: ops.instance_counters(name), dict[str, float]),
    Endpoint("GET", "/v1/instances/{name}/connections", "instance_connections", "Those that it tracks",
             lambda ops, name: ops.instance_connections(name), list[status.ConnectionStatus]),
    Endpoint("POST", "/v1/instances/{name}/drain", "drain", "Move the flows off an instance",
             lambda ops, name: ops.drain(name, True), codes=(202,)),
    Endpoint("DELETE", "/v1/instances/{name}/drain", "undrain", "Let a drained instance take flows again",
             lambda ops, name: ops.drain(name, False), codes=(202,)),
    Endpoint("POST", "/v1/sites/{name}/drain", "drain_site", "Move all flows off the site at a switch",
             lambda ops, name: ops.drain_site(name, True), status.SiteStatus, codes=(202,)),
    Endpoint("DELETE", "/v1/sites/{name}/drain", "undrain_site", "Let a drained site run instances again",
             lambda ops, name: ops.drain_site(name, False), status.SiteStatus, codes=(202,)),
    Endpoint("GET", "/v1/bindings", "bindings", "The stateful instance that each client is tied to",
             _bindings, list[status.BindingStatus], query=BindingQuery),
    _reading("plan", "The running plan", Plan),
    _reading("problem", "The live state as a problem for `vnfctl solve`", Problem),
    _reading("history", "The cost and lower bound of recent plans", list[status.PlanSample]),
    _reading("alarms", "What is wrong now", list[status.Alarm]),
    Endpoint("GET", "/v1/events", "events", "Recent events, oldest first",
             lambda ops, query: ops.events(query.after), list[status.Event], query=EventQuery),
    _reading("policies", "Policies in the order in which they match", list[status.PolicyStatus]),
    Endpoint("POST", "/v1/policies", "add_policy", "Add a policy, ahead of the file's",
             _add_policy, status.PolicyStatus, body=Policy, codes=(201,)),
    Endpoint("GET", "/v1/policies/{name}", "policy", "One policy", _policy, status.PolicyStatus),
    Endpoint("PUT", "/v1/policies/{name}", "put_policy", "Add a policy, or replace one that the API added",
             _put_policy, status.PolicyStatus, body=Policy, codes=(200, 201)),
    Endpoint("DELETE", "/v1/policies/{name}", "remove_policy", "Remove a policy that the API added",
             lambda ops, name: ops.remove_policy(name), codes=(204,)),
    Endpoint("POST", "/v1/reoptimize", "reoptimize", "Plan again now",
             lambda ops: ops.reoptimize(), codes=(202,)),
    Endpoint("POST", "/v1/reload", "reload", "Read the configuration file again; a bad one changes nothing",
             lambda ops: ops.reload(), codes=(204,)),
    Endpoint("POST", "/v1/reload/preview", "preview_reload", "What a reload would change. Nothing is touched",
             lambda ops: ops.preview_reload(), status.Preview),
    Endpoint("POST", "/v1/trace", "trace", "Follow a packet through the rules read back from the switches",
             lambda ops, query: ops.trace(query), status.Trace, body=status.TraceQuery),
    Endpoint("POST", "/v1/verify", "verify", "Check the rules in the switches against every policy",
             lambda ops: ops.verify(), status.Verification),
    Endpoint("POST", "/v1/what-if", "what_if", "Plan for a failure, more load or another algorithm",
             lambda ops, query: ops.what_if(query), status.WhatIf, body=status.WhatIfQuery),
]
# fmt: on
