"""From a problem to a plan."""

from ryu_vnf_app.placement.admission import Admission
from ryu_vnf_app.placement.choice import pick
from ryu_vnf_app.placement.options import Options, Refused
from ryu_vnf_app.placement.registry import Algorithm, algorithms
from ryu_vnf_app.placement.solving import solve

__all__ = ["Admission", "Algorithm", "Options", "Refused", "algorithms", "pick", "solve"]
