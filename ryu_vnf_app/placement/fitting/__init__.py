"""Fits demands into a running plan one at a time, fast enough for the controller's event loop.

A demand gets its cheapest route, given the instances that are open. The search respects every limit, even
where one route uses a resource twice. After 10,000 partial routes, it turns to a quicker search that may miss
a route. A `splittable` demand is split only if it does not fit whole, and its shares are then filled one
after another.

A failure moves only the demands that it hit, and they keep each instance that can still serve them. To be
quick, their other functions go together to the nearest site with room for all. The full search runs only if
there is no such site. The same short cut is taken when over 2,000 demands are fitted at once.
"""

from ryu_vnf_app.placement.fitting.fitter import Fitter, explain, repair

__all__ = ["Fitter", "explain", "repair"]
