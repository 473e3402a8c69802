"""Runs an image in an instance's network namespace, under Podman or Docker."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ryu_vnf_app.model.config.programs import Container, ContainerLimits
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import ExitError, locate, run

_ENGINES = ("podman", "docker")
_LABEL = "ryu-vnf-app.instance"
_CAPABILITIES = ("NET_ADMIN", "NET_RAW")
# Under version 1 of control groups, Podman 5 would add a warning to every log and every error.
_QUIETLY = ("env", "PODMAN_IGNORE_CGROUPSV1_WARNING=1")


def find_engine(wanted: str | None) -> str:
    for engine in [wanted] if wanted else _ENGINES:
        if locate(engine):
            return engine
    raise DriverError(f"{wanted} is not installed" if wanted else "neither podman nor docker is installed")


def _ask(engine: str, words: Sequence[str], timeout_s: float) -> str:
    command = [*_QUIETLY, locate(engine) or engine, *words]
    return run(command, timeout_s=timeout_s, name=f"{engine} {words[0]}")


def require_image(engine: str, image: str, timeout_s: float = 30) -> None:
    """An image is never pulled: flows would wait for that, and its content could change unasked."""
    try:
        _ask(engine, ["image", "inspect", "--format", "{{.Id}}", image], timeout_s)
    except ExitError:
        _ask(engine, ["images", "--quiet"], timeout_s)  # raises if the engine itself is at fault
        raise DriverError(f"{engine} has no image {image}: build, load or pull it first") from None


@dataclass(frozen=True)
class InstanceContainer:
    """Docker cannot join a namespace of ours, so there a second container, which only sleeps, makes it."""

    engine: str
    name: str
    timeout_s: float

    @property
    def _holder(self) -> str | None:
        return f"{self.name}-network" if self.engine == "docker" else None

    def hold_network(self, image: str, instance: str) -> int | None:
        """A process whose namespace the instance must take. None if the instance makes its own."""
        if self._holder is None:
            return None
        # The image may have no program that sleeps, so the machine lends its own.
        lent = [f"--volume={path}:{path}:ro" for path in ("/usr", "/lib", "/lib64") if os.path.isdir(path)]
        lent.append(f"--volume={os.path.realpath(locate('sleep') or '/bin/sleep')}:/sleep:ro")
        options = ["--detach", "--network=none", "--cap-drop=ALL", "--no-healthcheck", "--entrypoint=/sleep"]
        self._call(*self._running(self._holder, instance), *options, *lent, image, "infinity")
        return self._pid_of(self._holder)

    def pid(self) -> int:
        """Of its first process; 0 until it runs."""
        try:
            return self._pid_of(self.name)
        except ExitError:
            return 0

    def _pid_of(self, name: str) -> int:
        return int(self._call("container", "inspect", "--format", "{{.State.Pid}}", name))

    def command(
        self,
        program: Container,
        argv: Sequence[str] | None,
        variables: Mapping[str, str],
        limits: ContainerLimits,
        namespace: Path,
    ) -> list[str]:
        """It lasts as long as the container, and gives the container's output as its own."""
        words = [*_QUIETLY, locate(self.engine) or self.engine]
        words += self._running(self.name, variables["VNF_INSTANCE"])
        words.append(f"--network=container:{self._holder}" if self._holder else f"--network=ns:{namespace}")
        words += [f"--cap-add={name}" for name in (*_CAPABILITIES, *program.capabilities)]
        words += [f"--env={name}={value}" for name, value in {**program.env, **variables}.items()]
        words += [f"--volume={volume}" for volume in program.volumes]
        if limits.cpus is not None:
            words.append(f"--cpus={limits.cpus:.3f}")
        if limits.memory_mib is not None:
            words += [f"--{key}={round(limits.memory_mib * 2**20)}" for key in ("memory", "memory-swap")]
        if argv is None:
            return [*words, program.image]
        return [*words, f"--entrypoint={argv[0]}", program.image, *argv[1:]]

    def remove(self) -> None:
        """Also if it was never made, or its engine has been uninstalled."""
        for name in filter(None, (self.name, self._holder) if locate(self.engine) else ()):
            try:
                self._call("rm", "--force", "--volumes", name)
            except ExitError:
                if self._call("ps", "--all", "--quiet", f"--filter=name=^{name}$").strip():
                    raise

    def _running(self, name: str, instance: str) -> list[str]:
        """The engine keeps no log of its own, which nothing would bound."""
        fixed = ["--pull=never", "--log-driver=none", "--stop-timeout=0"]
        return ["run", f"--name={name}", f"--label={_LABEL}={instance}", *fixed]

    def _call(self, *words: str) -> str:
        return _ask(self.engine, words, self.timeout_s)
