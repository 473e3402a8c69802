"""Whether each site can run its functions, on this machine or on its `host`."""

from __future__ import annotations

import os
from collections.abc import Iterator

from ryu_vnf_app.cli.doctor.finding import Finding, fault, fine, warning
from ryu_vnf_app.cli.doctor.names import Learned, names_of
from ryu_vnf_app.model.config import Config, Site
from ryu_vnf_app.model.config.programs import Program
from ryu_vnf_app.vnf import readiness
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import locate
from ryu_vnf_app.vnf.ssh import SshDriver


def _programs(config: Config, site: Site) -> dict[str, Program]:
    return {
        name: each.run for name, each in config.functions.items() if each.run and site.can_run(name, each)
    }


def examine_local(config: Config) -> Iterator[Finding]:
    local = [site for site in config.sites if site.host is None]
    if any(site.driver == "netns" for site in local) and os.geteuid() != 0:
        yield warning("programs", "the controller must run as root for its netns sites")
    found: dict[str, str | None] = {}  # many sites have the same faults
    for site in local:
        if site.command is None:
            found.update(readiness.faults(_programs(config, site), site.engine))
        elif locate(site.command[0]) is None:
            cause = f"the site at switch {site.switch} runs {site.command[0]}"
            found[f"{cause}, which is missing or not executable"] = None
    yield from (fault("programs", message, remedy) for message, remedy in found.items())


def examine_remote(config: Config, topology: Learned | None) -> Iterator[Finding]:
    bridges = {int(switch.id, 16): switch.name for switch in (topology.switches if topology else [])}
    named = {name: dpid for dpid, bridge in bridges.items() for name in names_of(dpid, bridge, topology)}
    for site in (each for each in config.sites if each.host is not None):
        subject = f"the site at switch {site.switch}"
        dpid = site.switch if isinstance(site.switch, int) else named.get(site.switch)
        if dpid is None:
            yield warning("sites", f"{subject} is not checked: only a running controller knows that name")
            continue
        driver = SshDriver(site, dpid, None)
        try:
            faults = [] if site.command else driver.faults(_programs(config, site))
            if not faults:
                yield fine(
                    "sites", f"{subject} answers on {site.host}, with {len(driver.running())} instances"
                )
        except DriverError as error:
            faults = []
            yield fault("sites", f"{subject}: {error}")
        yield from (fault("sites", f"on {site.host}, {message}", remedy) for message, remedy in faults)
