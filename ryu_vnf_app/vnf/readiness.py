"""What keeps this machine from running a netns site's functions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ryu_vnf_app.model.config.programs import Command, Container, Nat, Program, StatefulFirewall
from ryu_vnf_app.vnf.containers import find_engine, require_image
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import locate
from ryu_vnf_app.vnf.tracking import missing_library

TOOLS = {
    "ethtool": "ethtool",
    "ip": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "sysctl": "procps",
}


def faults(programs: Mapping[str, Program], engine: str | None) -> Iterator[tuple[str, str | None]]:
    """Each with its remedy, if one is known. `programs` are by function."""
    for tool, package in TOOLS.items():
        if locate(tool) is None:
            yield f"netns sites need {tool}", f"apt-get install {package}"
    for name, program in programs.items():
        if isinstance(program, Command) and locate(program.argv[0]) is None:
            yield f"function {name!r} runs {program.argv[0]}, which is missing or not executable", None
        elif isinstance(program, (Nat, StatefulFirewall)) and (reason := missing_library()):
            yield f"function {name!r} cannot hand its connections over: {reason}", "apt-get install conntrack"
        elif isinstance(program, Container):
            remedy: str | None = f"apt-get install {'docker.io' if engine == 'docker' else 'podman'}"
            try:
                found, remedy = find_engine(engine), None
                require_image(found, program.image)
            except DriverError as error:
                yield f"function {name!r} is a container, but {error}", remedy
