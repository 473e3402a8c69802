#!/bin/sh
# Installs the system packages, then .venv/ with vnfctl and Ryu. Each step is skipped if it is done.
# PYTHON chooses the interpreter of a new .venv/.
set -eu
cd "$(dirname "$0")/.."

PACKAGES="ethtool git iperf3 iproute2 iputils-ping kmod mininet mount net-tools nftables openssl
openvswitch-switch procps python3 python3-venv tcpdump util-linux"
STAMP=.venv/installed

fail() {
    echo "$*" >&2
    exit 1
}

install_system_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. For the lab, install these yourself:" $PACKAGES
        return
    fi
    # The dashboard's tests use it. Ubuntu's is only a wrapper around a snap.
    if [ "$(. /etc/os-release && echo "$ID")" = debian ]; then
        PACKAGES="$PACKAGES chromium"
    fi
    missing=
    for package in $PACKAGES; do
        if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
            missing="$missing $package"
        fi
    done
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] || fail "Installing$missing needs root. Run: sudo make setup"
    echo "Installing$missing"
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
    .venv/bin/python -m pip install -q -e '.[dev]'
    .venv/bin/python -m pip install -q --no-build-isolation ryu==4.34
    .venv/bin/python scripts/mend_ryu.py
    answer=$(.venv/bin/ryu-manager --version 2>&1) || fail "Ryu does not start: $answer"
}

install_system_packages
wanted=$(pwd | cat - setup.cfg scripts/setup.sh scripts/mend_ryu.py | cksum)
if [ "$(cat $STAMP 2>/dev/null)" != "$wanted" ] || ! .venv/bin/python -c '' 2>/dev/null; then
    make_environment
    install_python_packages
    echo "$wanted" >$STAMP
fi
# Where PYTHONDONTWRITEBYTECODE is set, every start would compile the source again.
.venv/bin/python -m compileall -q ryu_vnf_app mininet_topos
.venv/bin/python -m ryu_vnf_app.placement.auto
