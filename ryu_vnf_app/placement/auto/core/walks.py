"""The cheapest walk of one demand over the links themselves, for when each link has its own price for it.

Dijkstra's algorithm runs once for each step of the chain. It starts from every node at which the run before
it ended with a stop. Tables of paths cannot serve here, since the prices depend on the demand's rate.
"""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import INF, NONE, SKIP, STOP_HERE, ZERO, Network, Row, Walks
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.paths import heap_pop, heap_push


@inline
def fits_alone(network: Network, demand: Row, arc: int) -> bool:
    """Whether an empty network has room for all of a demand on this arc, and in the switch at its end."""
    limits, node = network.limits, len(network.arcs) + network.arcs[arc].head
    return bool(
        (demand.rate <= limits[arc]) & (demand.reply <= limits[arc ^ 1]) & (demand.rules <= limits[node])
    )


@inline
def _start_layer(walks: Walks, demand: Row, done: int, ceiling: float) -> int:
    reached, size = walks.reached[done], ZERO
    for node in range(len(reached)):
        distance, came_by = 0.0 if node == demand.src else INF, NONE
        if done:
            price, came_by = walks.skip[done - 1], SKIP
            if node < walks.stop_price.shape[1] and walks.stop_price[done - 1, node] < price:
                price, came_by = walks.stop_price[done - 1, node], STOP_HERE
            distance = walks.reached[done - 1, node].distance + price
        reached[node].distance, reached[node].arc = min(distance, ceiling), came_by
        if distance < ceiling:
            size = heap_push(walks.heap, size, distance, node)
    return int(size)


@kernel
def cheapest_walk(network: Network, walks: Walks, demand: Row, ceiling: float) -> tuple[float, int]:
    """Its price, infinite unless below `ceiling`, and the length of its trail. No price may be negative."""
    for done in range(demand.length + 1):
        reached, size = walks.reached[done], _start_layer(walks, demand, done, ceiling)
        while size:
            distance, node = walks.heap[0].key, walks.heap[0].item
            if done == demand.length and node == demand.dst:
                break
            size = heap_pop(walks.heap, size)
            if distance > reached[node].distance:
                continue
            for at in range(network.first_out[node], network.first_out[node + 1]):
                arc = network.out[at]
                head, further = network.arcs[arc].head, distance + walks.arc_price[arc]
                if further < reached[head].distance:
                    reached[head].distance, reached[head].arc = further, arc
                    size = heap_push(walks.heap, size, further, head)
    done, node, count = demand.length, demand.dst, 0
    price = walks.reached[done, node].distance
    if not price < ceiling:
        return INF, 0
    while walks.reached[done, node].arc != NONE:
        walks.trail[count] = came_by = walks.reached[done, node].arc
        count += 1
        if came_by >= 0:
            node = network.arcs[came_by].tail
        else:
            done -= 1
    return price, count
