"""Drivers that start and stop instances, and the built-in functions."""

from __future__ import annotations

from pathlib import Path

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf.command import CommandDriver
from ryu_vnf_app.vnf.driver import Driver
from ryu_vnf_app.vnf.netns import NetnsDriver

__all__ = ["make_driver"]


def make_driver(site: Site, dpid: int, state_dir: Path | None) -> Driver:
    """The driver of one site. Making it touches nothing."""
    if site.command is not None:
        return CommandDriver(site.command, dpid, site.timeout_s)
    return NetnsDriver(dpid, state_dir, site.timeout_s)
