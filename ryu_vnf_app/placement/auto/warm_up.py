"""Compiles or loads every entry of the core, by solving a problem that needs them all."""

from __future__ import annotations

from threading import Event

import numpy as np

from ryu_vnf_app.model import Demand, Function, Link, Node, Problem
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import INF
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.location.tree import empty_siting
from ryu_vnf_app.placement.auto.negotiator import Negotiator
from ryu_vnf_app.placement.auto.planner import find_plan
from ryu_vnf_app.placement.auto.pricing import Weights, price
from ryu_vnf_app.placement.auto.seats import Instances, Stops, find_seats
from ryu_vnf_app.placement.options import Options


def run_every_kernel() -> None:
    """Solves a tiny problem, which makes Numba compile or load the whole core."""
    problem = Problem(
        nodes=[Node(id="a", resources={"cpu": 1}), Node(id="b")],
        links=[Link(a="a", b="b")],
        functions={"f": Function()},
        demands=[Demand(id="d", src="a", dst="b", chain=["f"])],
    )
    random = np.random.default_rng(0)
    plan = find_plan(problem, Options(time_limit=3600, iterations=1), threads=1, done=Event())
    Negotiator(price(Encoding(problem), Weights(unserved=1)), plan, 0, random).run(1, Budget(INF))
    one = np.ones(1)
    find_seats(
        Stops(one, one, np.zeros((1, 1))), Instances(np.zeros(1, int), one, one), 0, random, Budget(INF)
    )
    entries.bound_siting(empty_siting(demands=0, options=0, sites=1, copies=0), 0)
