#!/bin/sh
# Installs the Debian packages that the whole test suite and the benchmarks use.
set -eu

PACKAGES="chromium default-jdk-headless docker-compose docker.io e2fsprogs etcd-server ethtool fio
graphviz iproute2 maven mmdebstrap openssh-client openssh-server openssl openvswitch-switch
prometheus python3-venv qemu-system-x86 qemu-utils systemd uidmap util-linux"

if ! command -v apt-get >/dev/null; then
    echo "This script knows Debian and Ubuntu. Install the equivalents of:" $PACKAGES >&2
    exit 1
fi

# Debian's engine would displace Docker's own packages.
if dpkg-query -W -f '${Status}' docker-ce 2>/dev/null | grep -q 'ok installed'; then
    PACKAGES=$(echo $PACKAGES | sed 's/docker.io//')
fi

# For the example server on hashicorp/raft. Go is often installed in another way.
command -v go >/dev/null || PACKAGES="$PACKAGES golang-go"

missing=""
for package in $PACKAGES; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

as_root=""
[ "$(id -u)" = 0 ] || as_root=sudo
$as_root apt-get update -qq
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-remove \
    --no-install-recommends $missing
