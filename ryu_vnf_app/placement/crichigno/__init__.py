"""Crichigno et al., "A Routing and Placement Scheme for Network Function Virtualization" (2017).

Requests want functions in any order, datacenters have several resources and may have too little of them,
and an instance serves a number of requests. The aim is most functions served, then least set-up and routing.

Both algorithms know set-up costs, link costs, sites' resources and `max_flows`. They ignore the `detour`
term, and leave `capacity_mbps`, bandwidth, delay bounds and `max_instances` to the shared repair. The walk of
an ordered chain is computed again if it passes the chosen sites in the wrong order. A pinned demand is
refused.
"""
