"""Files: configurations, problems, plans, and the networks and demands of other tools."""

from ryu_vnf_app.formats.native import load_config, load_plan
from ryu_vnf_app.formats.problems import load_network, load_problem

__all__ = ["load_config", "load_network", "load_plan", "load_problem"]
