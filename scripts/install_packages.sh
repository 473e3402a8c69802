#!/bin/sh
# Installs those of the named Debian packages that the machine lacks. It never removes one.
# PACKAGE:PROGRAM is satisfied by that program, wherever it came from.
set -eu

fail() {
    echo "$*" >&2
    exit 1
}

# Shows apt's output only if it fails.
apt_get() {
    output=$(DEBIAN_FRONTEND=noninteractive apt-get "$@" 2>&1 </dev/null) && return
    echo "$output" >&2
    return 1
}

has() {
    case $1 in
    *:*) (PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin && command -v "${1#*:}" >/dev/null) && return ;;
    esac
    [ "$(dpkg-query -W -f '${db:Status-Status}' "${1%:*}" 2>/dev/null)" = installed ]
}

mask() {
    echo "The machine's own $1 service stays off. To use it: systemctl unmask $1.service $1.socket"
    systemctl --quiet mask "$1.service" "$1.socket"
}

missing=
for wanted in "$@"; do
    has "$wanted" || missing="$missing ${wanted%:*}"
done
[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null; then
    echo "This is not Debian or Ubuntu. Install these yourself, unless you have them:$missing"
    exit 0
fi
[ "$(id -u)" = 0 ] || fail "Installing$missing needs root. Run this again with sudo."

apt_get update
install="install -y --no-remove --no-install-recommends$missing"
apt_get --simulate $install ||
    fail "Nothing was changed: apt cannot add$missing to what is installed. Its reason is above."
echo "Installing$missing, with what they depend on ($(echo "$output" | grep -c '^Inst ') packages in all)"
# The tests need only these packages' programs, so installing them must not open the machine's ports.
for service in etcd-server:etcd openssh-server:ssh prometheus:prometheus; do
    case "$missing " in *" ${service%:*} "*) [ ! -d /run/systemd/system ] || mask "${service#*:}" ;; esac
done
apt_get $install
