"""Crichigno et al., "A Routing and Placement Scheme for Network Function Virtualization" (2017).

Requests want functions in any order, datacenters have several resources and may have too little of them,
and an instance serves a number of requests. The aim is most functions served, then least set-up and routing.
"""
