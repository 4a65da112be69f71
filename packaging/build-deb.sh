#!/usr/bin/env bash
# Packs the three programs in PROGRAMS into a Debian package beside them, and prints its path.
# usage: build-deb.sh PROGRAMS
set -euo pipefail
umask 022

programs=$(realpath "$1")
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(dirname "$here")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/shardkeep
share=$tree/usr/share
docs=$share/doc/shardkeep

version=$("$programs/shardkeep" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
maintainer="${DEBFULLNAME:-The Shardkeep authors} <${DEBEMAIL:-root@localhost}>"

put() { install -D -m 644 "$@"; }

for name in shardkeep shardkeep-node shardkeep-testnet; do
    program=$programs/$name
    install -D "$program" "$tree/usr/bin/$name"
    strip --remove-section=.comment "$tree/usr/bin/$name"
    "$program" man "$share/man/man1"
    "$program" completions bash | put /dev/stdin "$share/bash-completion/completions/$name"
    "$program" completions zsh | put /dev/stdin "$share/zsh/vendor-completions/_$name"
    "$program" completions fish | put /dev/stdin "$share/fish/vendor_completions.d/$name.fish"
done
gzip -9n "$share"/man/man1/*

put "$root/node/node.toml" "$tree/etc/shardkeep/node.toml"
put "$here/shardkeep-node.service" "$tree/lib/systemd/system/shardkeep-node.service"
put "$here/sysusers.conf" "$tree/usr/lib/sysusers.d/shardkeep.conf"
put "$here/tmpfiles.conf" "$tree/usr/lib/tmpfiles.d/shardkeep.conf"
put -t "$docs" "$root/README.md"
(cd "$root" && find docs -type f) | while read -r page; do put "$root/$page" "$docs/$page"; done

# The programs are linked statically, so the libraries' terms travel with them.
{
    cat "$root/LICENSE"
    printf '\nThe programs include these Rust libraries, under these licences.\nSee /usr/share/common-licenses/Apache-2.0 for that one.\n\n'
    (cd "$root" && cargo tree --locked --workspace --edges normal,no-proc-macro --prefix none --format '{p}: {l}') |
        sed '/^shardkeep/d; /^$/d; s/ (\*)$//' | sort -u
} >"$docs/copyright"

# dpkg-shlibdeps wants to be in a source package.
mkdir "$tree/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$tree"/usr/bin/*)

control=$(<"$here/debian/control")
control=${control/@VERSION@/$version}
control=${control/@ARCHITECTURE@/$architecture}
control=${control/@MAINTAINER@/"$maintainer"}
control=${control/@SIZE@/$(du -sk "$tree" | cut -f1)}
echo "${control/@LIBRARIES@/${libraries#shlibs:Depends=}}" >"$tree/DEBIAN/control"
echo /etc/shardkeep/node.toml >"$tree/DEBIAN/conffiles"
install -t "$tree/DEBIAN" "$here"/debian/{postinst,prerm,postrm}
(cd "$tree" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) >"$tree/DEBIAN/md5sums"

package=$programs/shardkeep_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip -z4 --build "$tree" "$package" >&2
echo "$package"
