#!/usr/bin/env bash
# Boots systemd as process 1 of new namespaces, on an overlay of IMAGE. All that the host writes goes
# to DIR, and it can change none of this machine's devices, clock or kernel settings.
# DIR/tpm and DIR/event-log, if present, are its hardware.
# usage: boot.sh IMAGE DIR CGROUP
set -euo pipefail

image=$1 dir=$2 cgroup=$3
if (($$ != 1)); then
    echo $$ >"$cgroup/cgroup.procs"
    exec unshare --mount --pid --uts --ipc --cgroup --fork --kill-child bash "$0" "$@"
fi

cd "$dir"
mkdir -p changes work root
mount -t overlay -o "lowerdir=$image,upperdir=changes,workdir=work" overlay root
cd root

mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs sys/kernel/security
mount -t tmpfs -o mode=755 tmpfs dev
cp -a /dev/{null,zero,full,random,urandom,tty} dev
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=0666,mode=620,gid=5 devpts dev/pts
ln -s pts/ptmx dev/ptmx

if [[ -e $dir/tpm ]]; then
    # The owners and modes that udev and the kernel give them.
    touch dev/tpmrm0
    mount --bind "$dir/tpm" dev/tpmrm0
    chroot . chown tss:tss /dev/tpmrm0
    chmod 660 dev/tpmrm0
    install -D -m 440 "$dir/event-log" sys/kernel/security/tpm0/binary_bios_measurements
fi

mkdir old
pivot_root . old
cd /
hash -r
umount --lazy /old
rmdir /old
exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-syslog,-wake_alarm \
    env -i container=shardkeep /sbin/init
