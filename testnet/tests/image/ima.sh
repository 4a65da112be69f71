#!/usr/bin/env bash
# Turns the appliance's kernel and files into an ordinary machine, with a shell on its console.
# Writes DIR/kernel, DIR/initrd, and DIR/allowed, which lists every file but /bin/unlisted.
# usage: ima.sh IMAGE NETWORK_FILE ADDRESS DIR
set -euo pipefail

image=$1 network=$2 address=$3
cd "$4"
objcopy -O binary --only-section=.linux "$image" kernel
objcopy -O binary --only-section=.initrd "$image" initrd
mkdir root
cd root
zstd -qd ../initrd -o ../archives
# cpio reads only one of several archives. Each ends 14 bytes after the start of its last name.
start=0
for end in $(grep -abo 'TRAILER!!!' ../archives | cut -d: -f1); do
    cpio --quiet -idu < <(tail -c +$((start + 1)) ../archives)
    start=$((end + 14))
done
mkdir -p bin dev etc proc sys tmp
cp "$(command -v busybox)" bin/busybox
cp "$network" etc/network.toml
node=$(find . -name shardkeep-node -printf '/%P')
rm init
cat >init <<SCRIPT
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t securityfs security /sys/kernel/security
mount -t tmpfs tmp /tmp
insmod $(find . -name 'e1000e.ko*' -printf '/%P')
ip link set lo up
ip link set eth0 up
ip address add $address/24 dev eth0
printf 'network = "/etc/network.toml"\ndata_dir = "/tmp/data"\nstorage.reserve = "1 MiB"\n' >/tmp/node.toml
$node init --config /tmp/node.toml
echo "Node id: \$($node id --config /tmp/node.toml)"
$node run --config /tmp/node.toml &
exec sh
SCRIPT
chmod +x init
find . -type f -exec sha256sum {} + >../allowed
cp /bin/true bin/unlisted
find . | cpio --quiet -o -H newc | zstd -q -1 >../initrd
