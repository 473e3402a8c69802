#!/bin/sh
# Installs the system packages, then .venv/ with vnfctl and Ryu. Each step is skipped if it is done.
# With the argument `tests`, it also installs what only the tests need. With `python`, the only system
# packages that it wants are Git and Python's venv module.
# PYTHON chooses the interpreter of a new .venv/.
set -eu
cd "$(dirname "$0")/.."

# A package is not needed if the program behind its colon is there.
PACKAGES="conntrack:conntrack ethtool:ethtool iperf3:iperf3 iproute2:ip iputils-ping:ping kmod:modprobe
mininet:mnexec mount:mount net-tools:ifconfig nftables:nft openssl:openssl openvswitch-switch:ovs-vswitchd
procps:sysctl tcpdump:tcpdump util-linux:nsenter"
TEST_PACKAGES="busybox-static:busybox etcd-server:etcd gcc:cc libc6-dev openssh-client:ssh
openssh-server:sshd podman:podman prometheus:promtool runc:runc"
STAMP=.venv/installed

fail() {
    echo "$*" >&2
    exit 1
}

make_environment() {
    if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        python=${PYTHON:-python3}
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 9))' ||
            fail "Python 3.9 or later is needed. Run: make setup PYTHON=/path/to/python3"
        "$python" -m venv --clear .venv
    fi
    [ -w .venv ] || fail ".venv/ belongs to another user. Run: sudo make setup"
}

install_python_packages() {
    echo "Installing Python packages into .venv/"
    # Ryu 4.34 comes only as source, which newer setuptools cannot build. Older pip cannot install with -e.
    .venv/bin/python -m pip install -q 'pip>=21.3' setuptools==67.6.1 wheel pbr
    .venv/bin/python -m pip install -q --no-compile -e '.[dev]'
    .venv/bin/python -m pip install -q --no-build-isolation ryu==4.34
    .venv/bin/python scripts/mend_ryu.py
    answer=$(.venv/bin/ryu-manager --version 2>&1) || fail "Ryu does not start: $answer"
}

case ${1:-} in
python) PACKAGES= ;;
tests)
    PACKAGES="$PACKAGES $TEST_PACKAGES"
    # The dashboard's tests use Chromium. Ubuntu's is only a wrapper around a snap.
    ! grep -qx ID=debian /etc/os-release || PACKAGES="$PACKAGES chromium:chromium"
    ;;
esac
"${PYTHON:-python3}" -c 'import ensurepip, venv' 2>/dev/null || sh scripts/install_packages.sh python3 python3-venv
# apt, pip and each compiler use one core, so they run side by side.
sh scripts/install_packages.sh git:git $PACKAGES &
installing=$!
trap wait EXIT

wanted=$(pwd | cat - setup.cfg scripts/setup.sh scripts/mend_ryu.py | cksum)
if [ "$(cat $STAMP 2>/dev/null)" != "$wanted" ] || ! .venv/bin/python -c '' 2>/dev/null; then
    make_environment
    install_python_packages
    # Some packages hold files that are not meant to compile.
    { .venv/bin/python -m compileall -qq .venv/lib 2>/dev/null || true; echo "$wanted" >$STAMP; } &
fi
# Where PYTHONDONTWRITEBYTECODE is set, every start would compile the source again.
.venv/bin/python -m compileall -q ryu_vnf_app mininet_topos
.venv/bin/python -m ryu_vnf_app.placement.auto
wait $installing
