#!/bin/sh
# Makes the folder $1 a root in which /busybox runs. The machine's own may be static, or need libraries.
set -eu
busybox=$(command -v busybox)
cp "$busybox" "$1/busybox"
for library in $(ldd "$busybox" 2>/dev/null | grep -o '/[^ ]*'); do
    install -D "$library" "$1$library"
done
