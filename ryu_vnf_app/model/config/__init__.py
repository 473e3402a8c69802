"""The controller's configuration."""

from ryu_vnf_app.model.config.cluster import Cluster
from ryu_vnf_app.model.config.functions import Appliance, FunctionConfig, Rewrites, Routed, Site, Ssh
from ryu_vnf_app.model.config.policies import Ingress, Policy, PolicyMatch
from ryu_vnf_app.model.config.root import Config
from ryu_vnf_app.model.config.settings import (
    Api,
    Labels,
    Limits,
    OpenFlow,
    Optimizer,
    PortSettings,
    SwitchSettings,
    Timers,
    Tls,
)

__all__ = [
    "Api",
    "Appliance",
    "Cluster",
    "Config",
    "FunctionConfig",
    "Ingress",
    "Labels",
    "Limits",
    "OpenFlow",
    "Optimizer",
    "Policy",
    "PolicyMatch",
    "PortSettings",
    "Rewrites",
    "Routed",
    "Site",
    "Ssh",
    "SwitchSettings",
    "Timers",
    "Tls",
]
