"""Files: configurations, problems, plans, and the networks and demands of other tools."""

from ryu_vnf_app.formats.native import load_config, load_plan
from ryu_vnf_app.formats.problems import load_network, load_problem
from ryu_vnf_app.formats.requests import load_requests
from ryu_vnf_app.formats.traces import load_trace

__all__ = ["load_config", "load_network", "load_plan", "load_problem", "load_requests", "load_trace"]
