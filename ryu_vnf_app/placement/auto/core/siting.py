"""Where one function runs: a Lagrangian bound, and the instances that it suggests.

"Each demand is served" is priced instead of enforced. An instance then earns the prices of the demands that
it has room for, in shares. The instances that open are the cheapest whose capacity covers the whole load.
That cover is of whole instances, which is what makes this bound stronger than the one in `relaxation`.
"""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import INF, NONE, ZERO, Array, Row, Siting
from ryu_vnf_app.placement.auto.core.jit import kernel, merged
from ryu_vnf_app.placement.auto.core.paths import heap_pop, heap_push

MOST_BRANCHES = 2000
FASTER, SLOWER, FAILURES = 1.15, 0.7, 4  # as in `relaxation`
NEAREST_TARGET, FARTHEST_TARGET = 0.005, 0.05  # above the bound


@merged
def _options_of(siting: Siting, demand: int) -> Array:
    return siting.options[siting.first_option[demand] : siting.first_option[demand + 1]]


@kernel
def _collect_bids(siting: Siting, step_size: float) -> float:
    """Moves the prices to the trial point. Each demand bids what its price leaves over at each site."""
    total = 0.0
    for site in siting.sites:
        site.bids, site.asked = 0, 0.0
    for demand, price in enumerate(siting.prices):
        price.trial, price.excess = max(0.0, price.best + step_size * price.mean), 1.0
        total += price.trial
        for option in _options_of(siting, demand):
            if option.cost >= price.trial:
                break
            site = siting.sites[option.site]
            if site.most:
                bid = siting.bids[site.first_bid + site.bids]
                bid.item, bid.key = demand, price.trial - option.cost
                site.bids, site.asked = site.bids + 1, site.asked + siting.sizes[demand]
    return total


@kernel
def _rank_bids(siting: Siting, site: Row) -> None:
    """The best for their size first. Those that no instance has room for are dropped."""
    bids, heap, waiting = siting.bids[site.first_bid :], siting.heap, ZERO
    for bid in bids[: site.bids]:
        waiting = heap_push(heap, waiting, -bid.key / siting.sizes[bid.item], bid.item)
    left, site.bids = site.room * site.most, 0
    while waiting and left > 0:
        size = siting.sizes[heap[0].item]
        bids[site.bids].item, bids[site.bids].key = heap[0].item, -heap[0].key * size
        left, site.bids, waiting = left - size, site.bids + 1, heap_pop(heap, waiting)


@kernel
def _price_copies(siting: Siting) -> float:
    """Opens the copies that must be open or that pay, and lists the free ones. Returns the net cost."""
    status, total = siting.status[0], 0.0
    status.free, status.lacking = 0, status.needed
    for number, site in enumerate(siting.sites):
        if site.asked > site.room:
            _rank_bids(siting, site)
        site.copies, site.net_cost, at, filled, earned = 0, INF, site.first_bid, 0.0, 0.0
        income = 0.0
        for copy in range(site.most):
            room, before = site.room * (copy + 1), income
            while at < site.first_bid + site.bids and filled + siting.sizes[siting.bids[at].item] <= room:
                filled, earned = filled + siting.sizes[siting.bids[at].item], earned + siting.bids[at].key
                at += 1
            income = earned
            if at < site.first_bid + site.bids:
                income += siting.bids[at].key * (room - filled) / siting.sizes[siting.bids[at].item]
            net_cost = site.cost - (income - before)
            site.net_cost = min(site.net_cost, net_cost)
            if copy < site.least or net_cost <= 0:
                total, status.lacking = total + net_cost, status.lacking - site.units
                site.copies += 1
            if copy >= site.least:
                free = siting.free[status.free]
                free.site, free.number, free.units, free.net_cost = number, copy, site.units, net_cost
                status.free += 1
    return total


@kernel
def _cover_in_shares(ranked: Array, first: int, lacking: int) -> tuple[float, float]:
    """The least cost of `lacking` units if copies can be had in part, and the price of the last unit."""
    cost = 0.0
    for copy in ranked[first:]:
        if copy.units >= lacking:
            return cost + copy.net_cost * lacking / copy.units, copy.net_cost / copy.units
        cost, lacking = cost + copy.net_cost, lacking - copy.units
    return INF, 0.0


@kernel
def _cover(ranked: Array, lacking: int) -> float:
    """Depth-first branch and bound, which marks the copies as `chosen`. It gives up with a bound of 0."""
    best, cost, at, marked = INF, 0.0, ZERO, ZERO
    for _ in range(MOST_BRANCHES):
        if cost + _cover_in_shares(ranked, at, lacking)[0] < best * (1 - 1e-12):
            while lacking > 0:
                ranked[at].taken, cost, lacking = True, cost + ranked[at].net_cost, lacking - ranked[at].units
                at += 1
            if cost < best:
                best, marked = cost, max(marked, at)
                for copy in ranked[:marked]:
                    copy.chosen = copy.taken
        at -= 1
        while at >= 0 and not ranked[at].taken:
            at -= 1
        if at < 0:
            return best
        ranked[at].taken, cost, lacking = False, cost - ranked[at].net_cost, lacking + ranked[at].units
        at += 1
    return 0.0


@kernel
def _rank_closed_copies(siting: Siting) -> int:
    """Puts them in `ranked`, the cheapest for their capacity first. Returns how many there are."""
    heap, count = siting.heap, ZERO
    for number, copy in enumerate(siting.free[: siting.status[0].free]):
        if copy.net_cost > 0:
            count = heap_push(heap, count, copy.net_cost / copy.units, number)
    for at in range(count):
        siting.ranked[at] = siting.free[heap[0].item]
        heap_pop(heap, count - at)
    return int(count)


@merged
def _evaluate(siting: Siting, step_size: float) -> float:
    """The bound at the trial point. Copies are also ruled in or out, where the opposite costs too much."""
    status = siting.status[0]
    value = _collect_bids(siting, step_size) + _price_copies(siting)
    in_shares, unit_price = value, 0.0
    if status.lacking > 0:
        ranked = siting.ranked[: _rank_closed_copies(siting)]
        cost, unit_price = _cover_in_shares(ranked, ZERO, status.lacking)
        if cost == INF:
            return INF
        in_shares, value = value + cost, value + max(cost, _cover(ranked, status.lacking))
        for copy in ranked:
            siting.sites[copy.site].copies += copy.chosen
    for site in siting.sites:
        left = site.room * site.copies
        for bid in siting.bids[site.first_bid : site.first_bid + site.bids]:
            if left <= 0:
                break
            siting.prices[bid.item].excess -= min(1.0, left / siting.sizes[bid.item])
            left -= siting.sizes[bid.item]
    for copy in siting.free[: status.free if value <= status.cutoff else 0]:
        site, reduced_cost = siting.sites[copy.site], copy.net_cost - unit_price * copy.units
        if in_shares + reduced_cost > status.cutoff:
            site.most = min(site.most, copy.number)
        elif in_shares - reduced_cost > status.cutoff:
            site.least = max(site.least, copy.number + 1)
    return value


@merged
def ascend_siting(siting: Siting, iterations: int) -> None:
    """Runs the volume algorithm, until the bound is above the cutoff or cannot rise."""
    status = siting.status[0]
    for _ in range(iterations):
        if status.bound > status.cutoff or (status.iterations and status.norm < 1e-12):
            return
        scale = max(abs(status.bound), 0.01 * status.unit)
        rise = min(max(status.cutoff - status.bound, NEAREST_TARGET * scale), FARTHEST_TARGET * scale)
        value = _evaluate(siting, status.step_factor * rise / status.norm if status.iterations else 0.0)
        is_better = value > status.bound
        if is_better:
            status.bound, status.failures, status.step_factor = (
                value,
                0,
                min(2.0, status.step_factor * FASTER),
            )
        else:
            status.failures += 1
            status.step_factor *= SLOWER if status.failures % FAILURES == 0 else 1.0
        status.iterations += 1
        mixing, status.norm = max(status.mixing, 1 / status.iterations), 0.0
        for price in siting.prices:
            price.best = price.trial if is_better else price.best
            price.mean += mixing * (price.excess - price.mean)
            status.norm += price.mean**2 * (price.mean > 0 or price.best > 0)
        for site in siting.sites:
            site.suggested = site.copies if is_better else site.suggested
            site.mean_copies += mixing * (site.copies - site.mean_copies)


@kernel
def _reach_all(siting: Siting) -> bool:
    """Suggests a further site for each demand that has none. Returns False if one is not allowed any."""
    for demand in range(len(siting.prices)):
        best, least = NONE, INF
        for option in _options_of(siting, demand):
            site = siting.sites[option.site]
            if site.suggested:
                best = option.site
                break
            if site.most and site.net_cost + option.cost < least:
                best, least = option.site, site.net_cost + option.cost
        if best == NONE:
            return False
        siting.sites[best].suggested = max(1, siting.sites[best].suggested)
    return True


@kernel
def _cost_at_nearest(siting: Siting) -> float:
    """If each demand went to its cheapest suggested site. It also finds what closing each would save."""
    cost = 0.0
    for site in siting.sites:
        cost, site.saving = cost + site.cost * site.suggested, site.cost if site.suggested else 0.0
    for demand in range(len(siting.prices)):
        nearest, first, second = NONE, INF, INF
        for option in _options_of(siting, demand):
            if siting.sites[option.site].suggested:
                if nearest != NONE:
                    second = option.cost
                    break
                nearest, first = option.site, option.cost
        cost += first
        siting.sites[nearest].saving -= second - first
    return cost


@merged
def complete_suggestion(siting: Siting) -> float:
    """Makes `suggested` reach every demand. Returns what a plan on those instances costs at least."""
    if not _reach_all(siting):
        return INF
    while True:
        cost, dearest = _cost_at_nearest(siting), 0
        for number, site in enumerate(siting.sites):
            dearest = number if site.saving > siting.sites[dearest].saving else dearest
        if siting.status[0].needed or siting.sites[dearest].saving <= 0:  # its capacity may be needed
            return cost
        siting.sites[dearest].suggested = 0
