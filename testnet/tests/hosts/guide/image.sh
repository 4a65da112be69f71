#!/usr/bin/env bash
# Makes the root file system of a bare machine: this machine's release, with systemd and ssh.
# The hosts reach no mirror, so the packages in DEPENDS wait in apt's cache, not installed.
# usage: image.sh DIR DEPENDS
set -euo pipefail

image=$1
export DEPENDS=$2
stamp=$({ cat "$0" /etc/os-release && echo "$DEPENDS"; } | sha256sum)
[[ $(cat "$image.stamp" 2>/dev/null) != "$stamp" ]] || exit 0
rm -rf --one-file-system "$image" "$image.stamp"

shopt -s nullglob
sources=()
for list in /etc/apt/sources.list /etc/apt/sources.list.d/{debian,ubuntu}.sources; do
    [[ ! -s $list ]] || sources+=("$list")
done
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)

# tpm-udev makes the group that owns the TPM's device, which has to exist before the host boots.
# shellcheck disable=SC2016
unshare --mount mmdebstrap --quiet --mode=root --variant=apt --skip=cleanup/apt \
    --include=systemd,systemd-sysv,openssh-server,sudo,tpm-udev \
    --aptopt='APT::Install-Recommends "false"' \
    --customize-hook='APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get satisfy -qq --download-only "$DEPENDS"' \
    "$release" "$image" "${sources[@]}"

# The user `you` may use sudo, and ssh to every host as root.
chroot "$image" bash -e <<'SCRIPT'
echo 'nameserver 127.0.0.1' >/etc/resolv.conf
systemctl --quiet mask apt-daily.timer apt-daily-upgrade.timer
apt-cache gencaches >/dev/null
useradd --create-home you
echo 'Defaults !fqdn' >/etc/sudoers.d/you
echo 'you ALL=NOPASSWD: ALL' >>/etc/sudoers.d/you
runuser -u you -- mkdir /home/you/.ssh
runuser -u you -- ssh-keygen -q -t ed25519 -N '' -f /home/you/.ssh/id_ed25519
install -D /home/you/.ssh/id_ed25519.pub /root/.ssh/authorized_keys
echo "* $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >/etc/ssh/ssh_known_hosts
SCRIPT
echo "$stamp" >"$image.stamp"
