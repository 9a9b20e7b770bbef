#!/bin/sh
# build-image.sh PACKAGES MIRROR: makes image/kernel, image/initrd and image/disk in this folder.
# PACKAGES has commas between its names. Either may be empty.
set -eu

# tiny-initramfs and the lack of udev make a boot short, which counts under emulation.
mmdebstrap --mode=unshare --variant=apt \
    --include="linux-image-cloud-amd64,tiny-initramfs,kmod,systemd-sysv,iproute2" \
    --include="openssh-server,python3,$1" \
    --customize-hook='chroot "$1" sh -c "mktirfs -m no -M no -o /boot/initrd \
        --include-modules=virtio_pci,virtio_blk \$(ls /lib/modules)"' \
    -- bookworm root.tar ${2:+"$2"}

mkdir root image
tar --extract --file root.tar --directory root --no-same-owner --preserve-permissions \
    --exclude './dev/*' --exclude './etc/ssh/ssh_host_*'
rm root.tar
mv root/boot/vmlinuz-* image/kernel
mv root/boot/initrd image/initrd

# No service starts but ours: Debian's would run an etcd of their own, and timers during a case.
rm -r root/etc/systemd/system/*.wants
: > root/etc/resolv.conf
echo guest > root/etc/hostname
echo "127.0.0.1 localhost guest" > root/etc/hosts
mkdir root/etc/systemd/system/multi-user.target.wants
cp "$(dirname "$0")/raftlab-guest.service" root/etc/systemd/system/
ln -s ../raftlab-guest.service root/etc/systemd/system/multi-user.target.wants/

# In the namespace our files are root's. The file is sparse, so its size costs nothing.
unshare --map-root-user mke2fs -q -t ext4 -d root image/disk 32G
sync image/*
