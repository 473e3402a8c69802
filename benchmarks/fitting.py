"""How fast the controller can fit one demand into a running plan, and repair the plan after a failure.

python -m benchmarks.fitting [--demands N] [--problem FILE] [--seed N] [--failures N]

Times are processor time, so that waiting for other work on the machine does not count.
"""

from __future__ import annotations

import argparse
import gc
import random
import time
from collections import Counter, deque
from statistics import fmean, median

from benchmarks.problems import delay_problem
from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement import Admission
from ryu_vnf_app.placement.fitting import Fitter, repair

ARRIVALS = RUNNING = 1000


def timed(action, *arguments):
    started = time.thread_time()
    result = action(*arguments)
    return 1000 * (time.thread_time() - started), result


def report(what: str, times: list[float], remark: str = "") -> None:
    ordered = sorted(times)
    figures = median(ordered), ordered[int(0.99 * len(ordered))], ordered[-1]
    print(f"{what:<28}{len(times):>6}" + "".join(f"{figure:>10.2f}" for figure in figures), "", remark)


def warm(problem: Problem, plan: Plan) -> Fitter:
    """A fitter that has been running: it has the plan, and has searched toward every node."""
    fitter = Fitter(problem, plan)
    fitter.prepare()
    gc.collect()
    return fitter


def _move_to(fitter: Fitter, **changes) -> list[str]:
    """As the controller does it. Returns the demands that were hit."""
    before = fitter.problem
    hit = fitter.rebase(before.model_copy(update=changes))
    for name in hit:
        fitter.place(before.demand_by_id[name])
    return hit


def fail_link(fitter: Fitter, a: str, b: str) -> list[str]:
    return _move_to(fitter, links=[link for link in fitter.problem.links if {link.a, link.b} != {a, b}])


def fail_site(fitter: Fitter, site: str) -> list[str]:
    nodes = fitter.problem.nodes
    return _move_to(
        fitter, nodes=[n.model_copy(update={"resources": None}) if n.id == site else n for n in nodes]
    )


def measure_failures(what: str, problem: Problem, plan: Plan, method, targets) -> None:
    times, reads, sizes = [], [], []
    for target in targets:
        fitter = warm(problem, plan)
        before = dict(fitter.routes)
        elapsed, hit = timed(method, fitter, *target)
        reads.append(elapsed + timed(list, map(fitter.routes.get, hit))[0])
        moved = {name for name, routes in before.items() if fitter.routes.get(name) != routes}
        if moved != set(hit):
            raise SystemExit(f"{what} {target}: {len(hit)} demands were hit, but {len(moved)} moved")
        times.append(elapsed)
        sizes.append(len(hit))
    report(what, times, f"demands hit: median {median(sizes):.0f}, most {max(sizes)}")
    report("  and reading the new routes", reads)


def measure_admission(problem: Problem) -> None:
    """The oldest demand leaves for each that comes, once RUNNING of them run."""
    admission, running, times = Admission(problem), deque(), []
    for demand in problem.demands:
        elapsed, outcome = timed(admission.admit, demand)
        if isinstance(outcome, list):
            running.append(demand.id)
        if len(running) > RUNNING:
            times.append(elapsed + timed(admission.release, running.popleft())[0])
    if times:
        report("admit one and release one", times, f"at {RUNNING} running; mean {fmean(times):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--demands", type=int, default=10_000)
    parser.add_argument("--problem", help="a problem file, in place of the generated one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--failures", type=int, default=20, help="of each kind: the busiest, and random ones")
    args = parser.parse_args()
    rng = random.Random(args.seed)
    if args.problem:
        problem = load_problem(args.problem)
    else:
        problem = delay_problem("backbone/north_america", args.demands, args.seed)
    print(f"{len(problem.nodes)} nodes, {len(problem.links)} links, {len(problem.demands)} demands")
    print(f"{'ms':<28}{'runs':>6}{'median':>10}{'99%':>10}{'worst':>10}")

    small = [delay_problem("sndlib/germany50", 1, seed) for seed in range(20)]
    report("cold start, 50 nodes", [timed(lambda p: Fitter(p).fit(p.demands[0]), each)[0] for each in small])
    elapsed, plan = timed(repair, problem, None)
    report("fit all, and validate", [elapsed], f"cost {plan.cost:g}, {len(plan.rejected)} rejected")
    report("adopt a plan", [timed(Fitter, problem, plan)[0] for _ in range(3)])

    held_back = min(ARRIVALS, len(problem.demands) // 2)
    earlier = problem.model_copy(update={"demands": problem.demands[:-held_back]})
    fitter = warm(earlier, repair(earlier, None))
    report("fit one new demand", [timed(fitter.fit, demand)[0] for demand in problem.demands[-held_back:]])

    measure_admission(problem)

    nodes = {instance.id: instance.node for instance in plan.instances}
    links = Counter(tuple(sorted(hop)) for route in plan.routes for hop in zip(route.walk, route.walk[1:]))
    sites = Counter((nodes[stop.instance],) for route in plan.routes for stop in route.stops)
    for what, method, uses in (
        ("link fails", fail_link, links),
        ("site fails", fail_site, sites),
    ):
        busiest, *others = (target for target, _ in uses.most_common())
        targets = [busiest, *rng.sample(others, min(len(others), args.failures - 1))]
        measure_failures(what, problem, plan, method, targets)


if __name__ == "__main__":
    main()
