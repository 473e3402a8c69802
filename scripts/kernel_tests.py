"""Runs the Mininet tests on Open vSwitch's kernel datapath: on this kernel if it has one, else in a guest.

The guest is Debian's stock kernel under QEMU, with this machine's files and no network. An emulated
processor is slow, so QEMU is given a slow clock to match. Every timer in the guest then stretches alike:
the tests' patience and rates, the controller's, Open vSwitch's and TCP's.
"""

from __future__ import annotations

import argparse
import fcntl
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from mininet_topos.lab.isolation import run_isolated
from mininet_topos.lab.network import has_kernel_datapath

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ryu-vnf-app", "guest")
PACKAGES = ("busybox-static", "libfaketime", "qemu-system-x86")
KERNEL_PACKAGE = "linux-image-amd64"
BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1",
    "no_timer_check tsc=reliable",  # these checks would take the slow clock for a broken one
    "mitigations=off init_on_alloc=0 apparmor=0",
    "norandmaps",  # so QEMU can reuse the code that it translated for an earlier process
)
EMULATED_SLOWDOWN = 5
KVM_BOOT_S = 10
# With CI set, a test that cannot emulate a network fails instead of being skipped.
TEST_VARIABLES = {"VNF_TEST_DATAPATH": "kernel", "CI": "true", "PYTHONHASHSEED": "0"}
# Code for no processor in particular can be compiled out here, ten times faster than in the guest.
NUMBA_VARIABLES = {"NUMBA_CPU_NAME": "generic", "RYU_VNF_CACHE": str(CACHE / "planner")}
FIND_PLANNER = "from ryu_vnf_app.placement.auto.compilation import cache_directory as d; print(d())"


def say(text: str) -> None:
    print(text, flush=True)


def output_of(*argv: str | Path, folder: Path = ROOT, given: str = "", **variables: str) -> str:
    done = subprocess.run(
        argv, cwd=folder, env={**os.environ, **variables}, input=given, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}{shlex.join(map(str, argv))} failed with {done.returncode}")
    return done.stdout


def install_packages() -> None:
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        sys.exit("This kernel has no openvswitch module, and the guest needs Debian on x86-64.")
    states = output_of("dpkg-query", "-W", "-f", "${Package}=${db:Status-Status}\n").split()
    if missing := [package for package in PACKAGES if f"{package}=installed" not in states]:
        say(f"Installing {' '.join(missing)}")
        output_of("apt-get", "update")
        install = ("apt-get", "install", "-y", "--no-install-recommends", *missing)
        output_of(*install, DEBIAN_FRONTEND="noninteractive")


def fetch_kernel() -> Path:
    """A folder with `vmlinuz` and `lib/modules`. The package is unpacked, not installed."""
    kernel = CACHE / "kernel"
    if kernel.exists():
        return kernel
    output_of("apt-get", "update")
    image = re.search(r"Depends: (linux-image-\S+)", output_of("apt-cache", "depends", KERNEL_PACKAGE))
    if image is None:
        sys.exit(f"The guest needs Debian's {KERNEL_PACKAGE}, which apt does not offer here.")
    say(f"Unpacking {image[1]} into {kernel}")
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        work = Path(name)
        output_of("apt-get", "download", image[1], folder=work)
        output_of("dpkg-deb", "--extract", next(work.glob("*.deb")), work / "all")
        modules = next(work.glob("all/**/lib/modules/*"))
        (work / "kept/lib/modules").mkdir(parents=True)
        modules.rename(work / "kept/lib/modules" / modules.name)
        next(work.glob("all/boot/vmlinuz-*")).rename(work / "kept/vmlinuz")
        output_of("depmod", "--basedir", work / "kept", modules.name)
        (work / "kept").rename(kernel)
    return kernel


def pack_initramfs(kernel: Path, work: Path) -> Path:
    (modules,) = kernel.glob("lib/modules/*")
    needs = dict(line.split(":") for line in (modules / "modules.dep").read_text().splitlines())
    files = {Path(file).name.split(".")[0]: file for file in needs}
    wanted = [files[name] for name in BOOT_MODULES if name in files]  # the others are built in
    in_order = dict.fromkeys(file for last in wanted for file in [*needs[last].split()[::-1], last])
    tree = work / "initramfs"
    (tree / "drivers").mkdir(parents=True)
    for number, file in enumerate(in_order):
        shutil.copy(modules / file, tree / "drivers" / f"{number:02}-{Path(file).name}")
    shutil.copy("/bin/busybox", tree)
    shutil.copy(ROOT / "scripts/guest_init.sh", tree / "init")
    (tree / "init").chmod(0o755)
    listing = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    output_of("busybox", "cpio", "-o", "-H", "newc", "-F", work / "initrd", folder=tree, given=listing)
    return work / "initrd"


def compile_planner() -> str:
    say("Compiling the planner for the guest, unless that is done")
    output_of(sys.executable, "-m", "ryu_vnf_app.placement.auto", **NUMBA_VARIABLES)
    return output_of(sys.executable, "-c", FIND_PLANNER, **NUMBA_VARIABLES).strip()


def job_script(command: Sequence[str], kernel: Path, planner: str) -> str:
    variables = {**TEST_VARIABLES, **NUMBA_VARIABLES, "VNF_TEST_GUEST": "1", "LANG": "C.UTF-8"}
    variables.update(PATH=os.environ["PATH"], HOME=str(Path.home()), OPENBLAS_NUM_THREADS="1")
    find_planner = shlex.join([sys.executable, "-c", FIND_PLANNER])
    return f"""
        export {shlex.join(f"{name}={value}" for name, value in variables.items())}
        (
            set -e
            mkdir -p /lib/modules
            mount --bind {shlex.quote(str(kernel / "lib/modules"))} /lib/modules
            modprobe openvswitch
            ip link set lo up
            cd {shlex.quote(str(ROOT))}
            # The folder is named after the processor, which differs in here.
            cp -a {shlex.quote(planner)}/. "$({find_planner})"
            exec {shlex.join(command)}
        ) </dev/null >/dev/ttyS1 2>&1
        echo $? >/run/exchange/status
        stty -F /dev/ttyS1 drain sane  # waits for the last output
        busybox reboot -f
    """


def boot(kernel: Path, initrd: Path, exchange: Path, kvm: bool, slowdown: float) -> subprocess.Popen[bytes]:
    # Vector instructions are emulated slowly, and NumPy needs no more than Westmere has.
    processor = "-accel kvm -cpu host" if kvm else "-accel tcg,thread=multi,tb-size=1024 -cpu Westmere"
    command = ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", *processor.split()]
    command += ["-smp", str(min(len(os.sched_getaffinity(0)), 4)), "-m", "4G"]
    command += ["-nodefaults", "-no-reboot", "-nic", "none", "-display", "none"]
    command += ["-serial", f"file:{exchange}/console", "-serial", "stdio"]
    command += ["-kernel", str(kernel / "vmlinuz"), "-initrd", str(initrd)]
    command += ["-append", " ".join(KERNEL_OPTIONS)]
    for share in ("machine,path=/,readonly=on,multidevs=remap", f"exchange,path={exchange}"):
        command += ["-virtfs", f"local,security_model=none,mount_tag={share}"]
    variables = dict(os.environ)
    if slowdown != 1:
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        variables.update(LD_PRELOAD=str(library), FAKETIME=f"+0 x{1 / slowdown}", NO_FAKE_STAT="1")
    return subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL)


def has_kvm() -> bool:
    """Some virtual machines have the device, but not the processor's support that a stock kernel needs."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    return os.access("/dev/kvm", os.W_OK) and bool(flags & {"vmx", "svm"})


def comes_up(guest: subprocess.Popen[bytes], exchange: Path) -> bool:
    deadline = time.monotonic() + KVM_BOOT_S
    while not (exchange / "booted").exists() and guest.poll() is None and time.monotonic() < deadline:
        time.sleep(0.1)
    return (exchange / "booted").exists()


def run_in_guest(command: Sequence[str], slowdown: float | None) -> int:
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:  # shards may start together
        fcntl.flock(lock, fcntl.LOCK_EX)
        install_packages()
        kernel, planner = fetch_kernel(), compile_planner()
    release = next(kernel.glob("lib/modules/*")).name
    with tempfile.TemporaryDirectory() as name:
        exchange = Path(name)
        initrd = pack_initramfs(kernel, exchange)
        (exchange / "job").write_text(job_script(command, kernel, planner))
        for kvm in (True, False) if has_kvm() else (False,):
            factor = slowdown or (1 if kvm else EMULATED_SLOWDOWN)
            say(f"Booting Linux {release} {'with KVM' if kvm else 'emulated'}, with a slowdown of {factor:g}")
            guest = boot(kernel, initrd, exchange, kvm, factor)
            try:
                if not kvm or comes_up(guest, exchange):
                    guest.wait()
                    break
                say("KVM cannot run it here")
            finally:
                guest.kill()
                guest.wait()
        if not (exchange / "status").exists():
            console = exchange / "console"
            ending = console.read_text(errors="replace")[-3000:] if console.exists() else ""
            sys.exit(f"{ending}\nThe guest ended before the tests did.")
        return int((exchange / "status").read_text())


def shard(text: str) -> str:
    part, whole = map(int, text.split("/"))
    if not 1 <= part <= whole:
        raise ValueError
    return text


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shard", type=shard, default="1/1", metavar="K/N", help="one of N equal parts")
    parser.add_argument("--slowdown", type=float, help="real seconds to one of the guest's")
    parser.add_argument("tests", nargs="*", help="pytest's arguments, after --")
    args = parser.parse_args()
    if args.slowdown is not None and not args.slowdown >= 1:
        parser.error("--slowdown is at least 1")
    os.chdir(ROOT)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    pytest = [sys.executable, "-m", "pytest", "-p", "tests.lab.kernel_plugin"]
    chosen = [f"--shard={args.shard}", *args.tests]
    if run_isolated(lambda: int(not has_kernel_datapath())) == 0:
        say(f"Using the kernel datapath of this machine's Linux {platform.release()}")
        return subprocess.run([*pytest, *chosen], env={**os.environ, **TEST_VARIABLES}).returncode
    # Out here, a wrong argument is refused at once, and the guest is spared the other tests' imports.
    listed = output_of(*pytest, *args.tests, "--collect-only", "--verbosity=-2", "--color=no")
    files = " ".join(re.findall(r"(?m)^(\S+\.py): \d+$", listed))
    began = time.monotonic()
    status = run_in_guest([*pytest, "-o", f"testpaths={files}", *chosen], args.slowdown)
    say(f"That took {time.monotonic() - began:.0f} s by this machine's clock.")
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
