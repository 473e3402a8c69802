"""Shortest paths, kept in a trie so that a segment of a route is one number."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import INF, NONE, ONE, ZERO, Array, Network, Paths, Row
from ryu_vnf_app.placement.auto.core.jit import inline, kernel


@kernel
def heap_push(heap: Array, size: int, key: float, item: int) -> int:
    """Adds an item to a binary min-heap, and returns the new size."""
    at = size
    while at > 0 and heap[(at - 1) >> 1].key > key:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at].key, heap[at].item = key, item
    return size + 1


@kernel
def heap_pop(heap: Array, size: int) -> int:
    """Drops the first item and returns the new size."""
    size -= 1
    at, child = 0, 1
    while child < size:
        if child + 1 < size and heap[child + 1].key < heap[child].key:
            child += 1
        if heap[child].key >= heap[size].key:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = heap[size]
    return size


@kernel
def extend(arcs: Array, paths: Paths, path: int, arc: int) -> int:
    """The path with one more arc, or NONE if the trie is full."""
    trie = paths.trie
    child: int = trie[path].child
    while child != NONE and trie[child].arc != arc:
        child = trie[child].sibling
    if child == NONE and paths.size[0] < len(trie):
        child = paths.size[0]
        paths.size[0] += 1
        new, parent = trie[child], trie[path]
        new.node, new.arc, new.parent = arcs[arc].head, arc, path
        new.child, new.sibling, parent.child = NONE, parent.child, child
        new.cost, new.delay = parent.cost + arcs[arc].cost, parent.delay + arcs[arc].delay
        new.length = parent.length + arcs[arc].length
    return child


@inline
def cost_for(demand: Row, stretch: Row) -> float:
    """What an arc or a path costs all of a demand."""
    return float(stretch.cost + demand.per_length * stretch.length)


@inline
def _start(paths: Paths, root: int) -> int:
    for node in range(len(paths.reached)):
        paths.reached[node].distance, paths.reached[node].path = INF, NONE
    paths.reached[root].distance, paths.reached[root].path = 0.0, root
    return heap_push(paths.heap, ZERO, 0.0, root)


@inline
def _relax(paths: Paths, size: int, arc: int, head: int, distance: float) -> int:
    if distance >= paths.reached[head].distance:
        return size
    paths.reached[head].distance, paths.reached[head].arc = distance, arc
    return heap_push(paths.heap, size, distance, head)


@kernel
def grow_tree(network: Network, paths: Paths, weights: Array, root: int, record: bool) -> None:
    """Dijkstra's algorithm into `paths.reached`. With `record`, the paths enter the trie."""
    size, reached = _start(paths, root), paths.reached
    while size:
        distance, node = paths.heap[0].key, paths.heap[0].item
        size = heap_pop(paths.heap, size)
        if distance > reached[node].distance:
            continue
        if record and node != root:
            last = reached[node].arc
            reached[node].path = extend(network.arcs, paths, reached[network.arcs[last].tail].path, last)
        for at in range(network.first_out[node], network.first_out[node + 1]):
            arc = network.out[at]
            size = _relax(paths, size, arc, network.arcs[arc].head, distance + weights[arc])


@inline
def _has_room(network: Network, used: Array, arc: int, traffic: tuple[float, float, float]) -> bool:
    there, back, rules = traffic
    node, limits = len(network.arcs) + network.arcs[arc].head, network.limits
    return bool(
        (used[arc] + there <= limits[arc])
        & (used[arc ^ 1] + back <= limits[arc ^ 1])
        & (used[node] + rules <= limits[node])
    )


@kernel
def _record_path(arcs: Array, paths: Paths, root: int, target: int) -> int:
    count, node = 0, target
    while node != root:
        paths.heap[count].item = paths.reached[node].arc
        node = arcs[paths.reached[node].arc].tail
        count += 1
    path = root
    while count and path != NONE:
        count -= 1
        path = extend(arcs, paths, path, paths.heap[count].item)
    return path


@kernel
def detour(
    network: Network,
    paths: Paths,
    used: Array,
    demand: Row,
    ends: tuple[int, int],
    traffic: tuple[float, float, float],
    per_ms: float,
    per_hop: float,
) -> int:
    """The cheapest path with room for `traffic` (Mbit/s there, Mbit/s back, rules), or NONE."""
    root, target = ends
    size = _start(paths, root)
    while size:
        distance, node = paths.heap[0].key, paths.heap[0].item
        if node == target:
            return _record_path(network.arcs, paths, root, target)
        size = heap_pop(paths.heap, size)
        if distance > paths.reached[node].distance:
            continue
        for at in range(network.first_out[node], network.first_out[node + 1]):
            arc = network.out[at]
            if _has_room(network, used, arc, traffic):
                link = network.arcs[arc]
                size = _relax(
                    paths,
                    size,
                    arc,
                    link.head,
                    distance + cost_for(demand, link) + per_ms * link.delay + per_hop,
                )
    return int(NONE)


@inline
def traffic_of(demand: Row, share: float, backwards: bool) -> tuple[float, float, float]:
    """What a share of a demand puts on a segment. Rules do not shrink with the share, but follow its sign."""
    rules = demand.rules * (1.0 if share > 0 else -1.0)
    if backwards:
        return share * demand.reply, share * demand.rate, rules
    return share * demand.rate, share * demand.reply, rules


@kernel
def load_path(
    network: Network, trie: Array, used: Array, path: int, traffic: tuple[float, float, float]
) -> int:
    """Adds traffic to a path, but no rules to its root. Returns a limit that is now exceeded, or NONE."""
    there, back, rules = traffic
    exceeded: int = NONE
    while trie[path].parent != NONE:
        arc, node = trie[path].arc, len(network.arcs) + trie[path].node
        used[arc] += there
        used[arc ^ 1] += back
        used[node] += rules
        for limit in (node, arc ^ ONE, arc):
            if used[limit] > network.limits[limit]:
                exceeded = limit
        path = trie[path].parent
    return exceeded
