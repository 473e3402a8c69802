"""What a running controller knows: it also sees switches that are not on this machine."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress
from http.client import HTTPException

from mininet_topos.lab.controller import api_address, ask
from ryu_vnf_app.cli.doctor.finding import Finding, fault, fine, warning
from ryu_vnf_app.cli.doctor.names import Learned
from ryu_vnf_app.model.config import Api
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.status import Alarm, Summary, TopologyStatus


def _learned(api: Api) -> Learned:
    labels = {}
    with suppress(RunError):  # an older controller has none
        labels = ask(api, "/v1/labels")
    return Learned(**dict(TopologyStatus.model_validate(ask(api, "/v1/topology"))), labels=labels)


def examine(api: Api) -> Generator[Finding, None, Learned | None]:
    if not api.enabled:
        yield warning("controller", "its API is off, so only local switches are checked")
        return None
    place = "{}:{}".format(*api_address(api))
    try:
        standby = Summary.model_validate(ask(api, "/v1/status")).role == "standby"
        topology = None if standby else _learned(api)
        alarms = [Alarm.model_validate(alarm) for alarm in ask(api, "/v1/alarms")]
    except OSError:
        yield warning("controller", f"none answers at {place}, so only local switches are checked")
        return None
    except (HTTPException, RunError, ValueError) as error:
        yield fault(
            "controller", f"what answers at {place} refuses us, or is no controller: {str(error)[:200]}"
        )
        return None
    if topology is None:
        yield warning("controller", "it is a standby, so only local switches are checked")
    elif connected := sum(switch.connected for switch in topology.switches):
        yield fine("controller", f"it runs, with {connected} switches and {len(topology.links)} links")
    else:
        yield fault(
            "controller",
            "it runs, but no switch is connected",
            "stop it, and add --listen 10 to this command",
        )
    yield from (warning("alarm", alarm.message) for alarm in alarms)
    return topology
