"""The optimum of a tiny problem without split demands, by trying every route. Only the validator judges."""

from itertools import combinations, permutations, product
from math import inf

import networkx as nx

from ryu_vnf_app.model import Instance, InvalidPlan, Plan, Rejection, Route, Stop, measure


def _sequences(demand):
    sizes = range(len(demand.chain) + 1) if demand.best_effort else [len(demand.chain)]
    chosen = {part for size in sizes for part in combinations(demand.chain, size)}
    return sorted(chosen if demand.ordered else {order for part in chosen for order in permutations(part)})


def _walks(graph, demand, sites):
    """Each walk through `sites` in order, with the hop of each."""
    if demand.pinned:
        for hops in product(*([at for at, node in enumerate(demand.path) if node == site] for site in sites)):
            yield demand.path, hops
        return
    nodes = [demand.src, *sites, demand.dst]
    legs = [[[a]] if a == b else list(nx.all_simple_paths(graph, a, b)) for a, b in zip(nodes, nodes[1:])]
    for chosen in product(*legs):
        walk, hops = [demand.src], []
        for leg in chosen:
            walk = walk + leg[1:]
            hops.append(len(walk) - 1)
        yield walk, hops[:-1]


def _seatings(wanted, instances):
    """Each way to give the (function, site) pairs an instance, old or new."""
    if not wanted:
        yield [], instances
        return
    function, site = wanted[0]
    new = Instance(id=f"i{len(instances)}", function=function, node=site)
    for instance in [each for each in instances if (each.function, each.node) == wanted[0]] + [new]:
        for rest, opened in _seatings(wanted[1:], [*instances, new] if instance is new else instances):
            yield [instance, *rest], opened


def extensions(problem, plan, demand):
    """Each plan, valid or not, that is `plan` with one more route, for `demand`."""
    graph = nx.Graph([(link.a, link.b) for link in problem.links])
    graph.add_nodes_from(problem.node_by_id)
    for functions in _sequences(demand):
        for sites in product(*(problem.hosting[function] for function in functions)):
            seatings = list(_seatings(list(zip(functions, sites)), plan.instances))
            for (walk, hops), (seats, instances) in product(_walks(graph, demand, sites), seatings):
                stops = [Stop(instance=seat.id, hop=hop) for seat, hop in zip(seats, hops)]
                route = Route(demand=demand.id, walk=walk, stops=stops)
                yield Plan(instances=instances, routes=[*plan.routes, route], rejected=plan.rejected)


def cost_of(problem, plan):
    try:
        return measure(problem, plan).cost
    except InvalidPlan:
        return inf


def first_demands(problem, count):
    return problem.model_copy(update={"demands": problem.demands[:count]})


def optimum(problem):
    def search(plan, done, best):
        demand, so_far = problem.demands[done], first_demands(problem, done + 1)
        without = plan.model_copy(
            update={"rejected": [*plan.rejected, Rejection(demand=demand.id, reason="")]}
        )
        priced = [(cost_of(so_far, each), each) for each in (without, *extensions(problem, plan, demand))]
        for cost, each in sorted(priced, key=lambda entry: entry[0]):
            if cost >= best:
                break
            best = cost if done + 1 == len(problem.demands) else search(each, done + 1, best)
        return best

    return search(Plan(), 0, inf)
