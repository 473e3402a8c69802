"""Problems, plans, their cost and their validation."""

from ryu_vnf_app.model.errors import InputError, InvalidPlan
from ryu_vnf_app.model.plan import Front, Instance, Plan, Rejection, Route, Stop
from ryu_vnf_app.model.problem import Demand, Function, Link, Node, Objective, Problem, SiteTerms
from ryu_vnf_app.model.trace import Failure, Matrix, Request, Trace
from ryu_vnf_app.model.validation import Totals, make_plan, measure, validate

__all__ = [
    "Demand",
    "Failure",
    "Front",
    "Function",
    "InputError",
    "Instance",
    "InvalidPlan",
    "Link",
    "Matrix",
    "Node",
    "Objective",
    "Plan",
    "Problem",
    "Rejection",
    "Request",
    "Route",
    "SiteTerms",
    "Stop",
    "Totals",
    "Trace",
    "make_plan",
    "measure",
    "validate",
]
