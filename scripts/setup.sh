#!/bin/sh
# Installs the system packages, then .venv/ with vnfctl and Ryu. Each step is skipped if it is done.
# With the argument `tests`, it also installs what only the tests need.
# PYTHON chooses the interpreter of a new .venv/.
set -eu
cd "$(dirname "$0")/.."

PACKAGES="conntrack ethtool iperf3 iproute2 iputils-ping kmod mininet mount net-tools nftables openssl
openvswitch-switch procps tcpdump util-linux"
TEST_PACKAGES="busybox-static etcd-server gcc libc6-dev openssh-client openssh-server podman runc"
STAMP=.venv/installed

fail() {
    echo "$*" >&2
    exit 1
}

mask() {
    echo "The machine's own $1 service stays off. To use it: systemctl unmask $1.service $1.socket"
    ln -sf /dev/null "/etc/systemd/system/$1.service"
    ln -sf /dev/null "/etc/systemd/system/$1.socket"
}

install_system_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. Install these yourself:" "$@"
        return
    fi
    missing=
    for package in "$@"; do
        if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
            missing="$missing $package"
        fi
    done
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] || fail "Installing$missing needs root. Run: sudo make setup"
    echo "Installing$missing"
    # The tests start these privately, so installing them must not open the machine's ports.
    for service in etcd-server:etcd openssh-server:ssh; do
        case "$missing " in *" ${service%:*} "*) [ ! -d /run/systemd/system ] || mask "${service#*:}" ;; esac
    done
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing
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

if [ "${1:-}" = tests ]; then
    PACKAGES="$PACKAGES $TEST_PACKAGES"
    # The dashboard's tests use Chromium. Ubuntu's is only a wrapper around a snap.
    ! grep -qx ID=debian /etc/os-release || PACKAGES="$PACKAGES chromium"
fi
# apt, pip and each compiler use one core, so they run side by side.
install_system_packages git python3 python3-venv
install_system_packages $PACKAGES &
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
