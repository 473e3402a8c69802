"""Problems written in a line or two."""

from ryu_vnf_app.model import Demand, Problem


def demand(name, ends, chain="", **fields):
    """Nodes and functions are single letters: `demand("d", "ac", "fg")` goes from a to c through f and g."""
    return Demand(id=name, src=ends[0], dst=ends[-1], chain=list(chain), **fields)


def sketch(links, sites, functions, demands=(), **objective):
    """`links` is "ab bc", or maps such pairs to their fields; `sites` is "ab", or maps to resources."""
    links = {pair: {} for pair in links.split()} if isinstance(links, str) else links
    sites = {site: {} for site in sites} if isinstance(sites, str) else sites
    return Problem(
        objective={"links": 1, **objective},
        nodes=[{"id": name, "resources": sites.get(name)} for name in sorted({*"".join(links), *sites})],
        links=[{"a": a, "b": b, **fields} for (a, b), fields in links.items()],
        functions=functions,
        demands=list(demands),
    )


def walks(routes):
    return ["".join(route.walk) for route in routes]
