"""Runs the Mininet tests on Open vSwitch's kernel datapath: on this kernel if it has one, else in a guest.

The guest has this machine's files and no network. It is Debian's stock kernel under QEMU, or on request
User-Mode Linux built from Debian's source. Without KVM either is slow, so it is given a slow clock to match.
Every timer in it then stretches alike: the tests', the controller's, Open vSwitch's and TCP's.
"""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import os
import platform
import re
import shlex
import shutil
import signal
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
PACKAGES = {
    "stock": ("busybox-static:busybox", "libfaketime", "qemu-system-x86:qemu-system-x86_64"),
    "uml": (
        "busybox-static:busybox",
        "bc:bc",
        "bison:bison",
        "flex:flex",
        "gcc:gcc",
        "libc6-dev",
        "xz-utils:xz",
    ),
}
BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1",
    "no_timer_check tsc=reliable",  # these checks would take the slow clock for a broken one
    "mitigations=off init_on_alloc=0 apparmor=0",
    "norandmaps",  # so QEMU can reuse the code that it translated for an earlier process
)
SLOWDOWNS = {"KVM": 1, "QEMU": 10, "User-Mode Linux": 3}
BOOT_S, KVM_BOOT_S = 300, 20
# With CI set, a test that cannot emulate a network fails instead of being skipped.
TEST_VARIABLES = {"VNF_TEST_DATAPATH": "kernel", "CI": "true", "PYTHONHASHSEED": "0"}
# Code for no processor in particular can be compiled out here, ten times faster than in the guest.
NUMBA_VARIABLES = {"NUMBA_CPU_NAME": "generic", "RYU_VNF_CACHE": str(CACHE / "planner")}
FIND_PLANNER = "from ryu_vnf_app.placement.auto.cache import cache_directory as d; print(d())"


def say(text: str) -> None:
    print(text, flush=True)


def output_of(
    *argv: str | Path, folder: Path = ROOT, given: str = "", variables: dict[str, str] | None = None
) -> str:
    done = subprocess.run(
        argv, cwd=folder, env={**os.environ, **(variables or {})}, input=given, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}{shlex.join(map(str, argv))} failed with {done.returncode}")
    return done.stdout


def install_packages(packages: Sequence[str]) -> None:
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        sys.exit("This kernel has no openvswitch module, and the guest needs Debian on x86-64.")
    if status := subprocess.call(["sh", ROOT / "scripts/install_packages.sh", *packages]):
        sys.exit(status)


def unpack(metapackage: str, work: Path) -> None:
    """Unpacks what it stands for. Installing a kernel would change how this machine boots."""
    output_of("apt-get", "update")
    package = re.search(r"Depends: (linux-\S+)", output_of("apt-cache", "depends", metapackage))
    if package is None:
        sys.exit(f"The guest needs Debian's {metapackage}, which apt does not offer here.")
    say(f"Unpacking {package[1]}")
    output_of("apt-get", "download", package[1], folder=work)
    output_of("dpkg-deb", "--extract", next(work.glob("*.deb")), work / "package")


def make_stock(work: Path, kernel: Path) -> None:
    unpack("linux-image-amd64", work)
    modules = next(work.glob("package/**/lib/modules/*"))
    modules.rename(kernel / "lib/modules" / modules.name)
    next(work.glob("package/boot/vmlinuz-*")).rename(kernel / "vmlinuz")
    output_of("depmod", "--basedir", kernel, modules.name)


def uml_options() -> list[str]:
    return re.sub(r"#.*", "", (ROOT / "scripts/guest_uml.config").read_text()).split()


def make_uml(work: Path, kernel: Path) -> None:
    """Debian's own user-mode-linux lacks nftables' netdev family, on which the built-in functions rest."""
    unpack("linux-source", work)
    say("Building User-Mode Linux, once. This takes some minutes.")
    source = work / "source"
    source.mkdir()
    archive = next(work.glob("package/usr/src/linux-source-*.tar.xz"))
    output_of("tar", "--extract", "--strip-components=1", "--file", archive, folder=source)
    wanted = [f"CONFIG_{option.rstrip('?')}=y" for option in uml_options()]
    required = {f"CONFIG_{option}=y" for option in uml_options() if not option.endswith("?")}
    (work / "wanted").write_text("\n".join([*wanted, ""]))
    make = ("env", "MAKEFLAGS=", "make", "ARCH=um", f"-j{len(os.sched_getaffinity(0))}")
    output_of(*make, f"KCONFIG_ALLCONFIG={work}/wanted", "allnoconfig", folder=source)
    if lost := required - set((source / ".config").read_text().split()):
        sys.exit(f"This kernel's configuration does not take {' '.join(sorted(lost))}")
    output_of(*make, "vmlinux", folder=source)
    (source / "vmlinux").rename(kernel / "linux")


def find_kernel(guest: str) -> Path:
    """A folder with the kernel and its `lib/modules`, which is made if it is not in the cache."""
    options = hashlib.sha256(" ".join(uml_options()).encode()).hexdigest()[:8]
    kernel = CACHE / (f"uml-{options}" if guest == "uml" else "stock")
    if not kernel.exists():
        with tempfile.TemporaryDirectory(dir=CACHE) as name:
            new = Path(name, "new")
            (new / "lib/modules").mkdir(parents=True)
            (make_uml if guest == "uml" else make_stock)(Path(name), new)
            new.rename(kernel)
    return kernel


def boot_modules(kernel: Path) -> list[Path]:
    """Those that reach the host's files, each after those that it needs."""
    found = []
    for index in kernel.glob("lib/modules/*/modules.dep"):
        needs = dict(line.split(":") for line in index.read_text().splitlines())
        wanted = [file for file in needs if Path(file).name.split(".")[0] in BOOT_MODULES]
        found += [index.parent / file for last in wanted for file in [*needs[last].split()[::-1], last]]
    return list(dict.fromkeys(found))


def pack_initramfs(kernel: Path, exchange: Path) -> None:
    tree = exchange / "initramfs"
    (tree / "drivers").mkdir(parents=True)
    for number, file in enumerate(boot_modules(kernel)):
        shutil.copy(file, tree / "drivers" / f"{number:02}-{file.name}")
    output_of("sh", ROOT / "scripts/copy_busybox.sh", tree)
    shutil.copy(ROOT / "scripts/guest_init.sh", tree / "init")
    (tree / "init").chmod(0o755)
    listing = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    output_of("busybox", "cpio", "-o", "-H", "newc", "-F", exchange / "initrd", folder=tree, given=listing)


def compile_planner() -> str:
    say("Compiling the planner for the guest, unless that is done")
    output_of(sys.executable, "-m", "ryu_vnf_app.placement.auto", variables=NUMBA_VARIABLES)
    return output_of(sys.executable, "-c", FIND_PLANNER, variables=NUMBA_VARIABLES).strip()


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
            modprobe -q openvswitch || true  # it may be built in, and the tests check
            ip link set lo up
            cd {shlex.quote(str(ROOT))}
            # The folder is named after the processor, which may differ in here.
            folder=$({find_planner})
            [ "$folder" = {shlex.quote(planner)} ] || cp -a {shlex.quote(planner)}/. "$folder"
            exec {shlex.join(command)}
        ) </dev/null >>/run/exchange/output 2>&1
        echo $? >/run/exchange/status
        busybox poweroff -f
    """


def qemu_command(kernel: Path, exchange: Path, kvm: bool, processors: int) -> list[str]:
    # Vector instructions are emulated slowly, and NumPy needs no more than Westmere has.
    processor = "-accel kvm -cpu host" if kvm else "-accel tcg,thread=multi,tb-size=1024 -cpu Westmere"
    command = ["qemu-system-x86_64", *processor.split(), "-smp", str(processors), "-m", "4G"]
    command += ["-nodefaults", "-no-reboot", "-nic", "none", "-display", "none", "-serial", "stdio"]
    command += ["-kernel", f"{kernel}/vmlinuz", "-initrd", f"{exchange}/initrd"]
    for share in ("machine,path=/,readonly=on,multidevs=remap", f"exchange,path={exchange}"):
        command += ["-virtfs", f"local,security_model=none,mount_tag={share}"]
    return [*command, "-append", " ".join(KERNEL_OPTIONS)]


def uml_command(kernel: Path, exchange: Path) -> list[str]:
    places = [f"initrd={exchange}/initrd", f"uml_dir={exchange}", f"EXCHANGE={exchange}"]
    seeded = "random.trust_cpu=on"  # or Python would wait for randomness that never comes
    return [f"{kernel}/linux", "mem=3G", "con=null", "stderr=1", "console=stderr", "quiet", seeded, *places]


def slow_clock(guest: str, exchange: Path, slowdown: int) -> list[str]:
    """The start of a command whose clock is that much slower."""
    if slowdown == 1:
        return []
    if guest == "uml":
        library, source = exchange / "clock.so", ROOT / "scripts/guest_clock.c"
        output_of("gcc", "-O2", "-shared", "-fPIC", f"-DSLOWDOWN={slowdown}", "-o", library, source)
        return ["env", f"LD_PRELOAD={library}"]
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    return ["env", f"LD_PRELOAD={library}", f"FAKETIME=+0 x{1 / slowdown}", "NO_FAKE_STAT=1"]


def run_guest(command: Sequence[str], exchange: Path, boot_s: float) -> bool:
    """Shows the job's output until the guest ends. False if it did not come up in time."""
    # However this script ends, the guest and its helper processes end with it.
    tied = ["setpriv", "--pdeathsig", "KILL", "unshare", "--pid", "--kill-child", *command]
    deadline = time.monotonic() + boot_s
    with open(exchange / "console", "w") as console, open(exchange / "output", "wb+") as output:
        guest = subprocess.Popen(
            tied, stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True
        )
        try:
            while True:
                ended, booted = guest.poll() is not None, (exchange / "booted").exists()
                sys.stdout.buffer.write(output.read())
                sys.stdout.flush()
                if ended or (not booted and time.monotonic() > deadline):
                    return booted
                time.sleep(0.2)
        finally:
            guest.kill()
            guest.wait()


def has_kvm() -> bool:
    """Some virtual machines have the device, but not the processor's support that a stock kernel needs."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    return os.access("/dev/kvm", os.W_OK) and bool(flags & {"vmx", "svm"})


def run_in_guest(command: Sequence[str], guest: str, slowdown: int | None, shards: int) -> int:
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:  # shards may start together
        fcntl.flock(lock, fcntl.LOCK_EX)
        install_packages(PACKAGES[guest])
        kernel, planner = find_kernel(guest), compile_planner()
    processors = min(max(len(os.sched_getaffinity(0)) // shards, 1), 4)
    with tempfile.TemporaryDirectory() as name:
        exchange = Path(name)
        pack_initramfs(kernel, exchange)
        (exchange / "job").write_text(job_script(command, kernel, planner))
        if guest == "uml":
            ways = {"User-Mode Linux": uml_command(kernel, exchange)}
        else:
            names = ("KVM", "QEMU") if has_kvm() else ("QEMU",)
            ways = {way: qemu_command(kernel, exchange, way == "KVM", processors) for way in names}
        for way, machine in ways.items():
            factor = slowdown or SLOWDOWNS[way]
            say(f"Booting the guest with {way}. A second in it lasts {factor:g} s.")
            slowed = [*slow_clock(guest, exchange, factor), *machine]
            if run_guest(slowed, exchange, KVM_BOOT_S if way == "KVM" else BOOT_S):
                break
            say("It did not come up.")
        if not (exchange / "status").exists():
            ending = (exchange / "console").read_text(errors="replace")[-3000:]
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
    parser.add_argument("--guest", choices=PACKAGES, help="use this guest, even if the module is here")
    parser.add_argument("--slowdown", type=int, help="real seconds to one of the guest's")
    parser.add_argument("tests", nargs="*", help="pytest's arguments, after --")
    args = parser.parse_args()
    if args.slowdown is not None and args.slowdown < 1:
        parser.error("--slowdown is at least 1")
    os.chdir(ROOT)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    pytest = [sys.executable, "-m", "pytest", "-p", "tests.lab.kernel_plugin"]
    chosen = [f"--shard={args.shard}", *args.tests]
    if args.guest is None and run_isolated(lambda: int(not has_kernel_datapath())) == 0:
        say(f"Using the kernel datapath of this machine's Linux {platform.release()}")
        return subprocess.run([*pytest, *chosen], env={**os.environ, **TEST_VARIABLES}).returncode
    # Out here, a wrong argument is refused at once, and the guest is spared the other tests' imports.
    listed = output_of(*pytest, *args.tests, "--collect-only", "--verbosity=-2", "--color=no")
    files = " ".join(re.findall(r"(?m)^(\S+\.py): \d+$", listed))
    began = time.monotonic()
    # No Mininet test uses Hypothesis, whose plugin takes long to load.
    command = [*pytest, "-p", "no:hypothesispytest", "-o", f"testpaths={files}", *chosen]
    status = run_in_guest(command, args.guest or "stock", args.slowdown, int(args.shard.split("/")[1]))
    say(f"That took {time.monotonic() - began:.0f} s by this machine's clock.")
    return status


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that it cleans up
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
