#!/usr/bin/env bash
# Packs two programs and Debian's packages into the appliance image. It needs neither cargo nor root.
# The same programs, packages and options give the same bytes.
set -euo pipefail
shopt -s inherit_errexit extglob
umask 022
export LC_ALL=C TZ=UTC PATH=$PATH:/usr/sbin:/sbin
# The first day that FAT can record.
export SOURCE_DATE_EPOCH=315532800
unset ZSTD_CLEVEL ZSTD_NBTHREADS MTOOLSRC

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(dirname "$here")
for part in packages initrd efi disk; do
    source "$here/build/$part.sh"
done

usage() {
    cat <<'TEXT'
usage: ./dev image [--debug] [OPTIONS]
       appliance/build.sh --programs DIR [OPTIONS]

  --debug          pack the debug programs, which are quick to build but not reproducible
  --programs DIR   pack the shardkeep-node and shardkeep-init that are in DIR
  --out DIR        where to write shardkeep.efi, shardkeep.img, inputs.txt and packages/ (target/image)
  --version TEXT   the version that the image shows (that of the sources)
  --sign KEY CERT  sign the image for Secure Boot; both files are PEM
  --packages DIR   use the .deb files that an earlier build kept, and download nothing
  --append WORDS   add to the kernel's command line, which makes it another image
  --cache DIR      where to keep downloads and the packed drivers (target/image-cache)
TEXT
}

fail() {
    echo "cannot build the image: $*" >&2
    exit 1
}

programs="" key="" certificate="" kept="" append="" only_check=""
out=$root/target/image cache=$root/target/image-cache
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$root/Cargo.toml")
while (($#)); do
    case $1 in
    --help) usage && exit ;;
    --check-options) only_check=yes && shift && continue ;;
    --programs) programs=${2:-} ;;
    --out) out=${2:-} ;;
    --cache) cache=${2:-} ;;
    --version) version=${2:-} ;;
    --packages) kept=${2:-} ;;
    --append) append=${2:-} ;;
    --sign)
        key=${2:-} certificate=${3:-}
        [[ -f $key && -f $certificate ]] || fail "--sign takes two files: a private key and its certificate"
        shift
        ;;
    *) printf 'unknown option %q\n' "$1" >&2 && usage >&2 && exit 2 ;;
    esac
    [[ ${2:-} ]] || fail "$1 needs a value"
    shift 2
done
[[ $version =~ ^[A-Za-z0-9][A-Za-z0-9._+~-]{0,63}$ ]] ||
    fail "--version takes up to 64 letters, digits and . _ + ~ -"
[[ $append != *[^[:print:]]* ]] || fail "--append takes one line of ASCII text"
[[ ! $kept || -d $kept ]] || fail "${kept@Q} is not a folder"
[[ ! $only_check ]] || exit 0
for name in shardkeep-node shardkeep-init; do
    [[ $programs && -f $programs/$name ]] || fail "--programs must name a folder that holds $name"
done
[[ $(dpkg --print-architecture 2>/dev/null) == amd64 ]] || fail "it is built on Debian for x86-64"

mkdir -p -- "$out" "$cache"
out=$(realpath -- "$out") cache=$(realpath -- "$cache") programs=$(realpath -- "$programs")
work=$(mktemp -d "$out/.build-XXXXXX")
trap 'rm -rf "$work"' EXIT

# The tools that shape the bytes without being in the image.
list_tools() {
    dpkg-query --show --showformat 'tool ${Package} ${Version}\n' binutils dosfstools gdisk kmod mtools zstd
}

list_inputs() {
    local commit name
    echo "version $version"
    if commit=$(git -C "$root" rev-parse HEAD 2>/dev/null); then
        git -C "$root" diff --quiet HEAD || commit+=" with changes"
    fi
    echo "commit ${commit:-unknown}"
    echo "cmdline $(<"$work/cmdline")"
    for name in shardkeep-node shardkeep-init; do
        echo "program $name $(sha256sum <"$work/programs/usr/bin/$name" | cut -d' ' -f1)"
    done
    # Compilers sign their work, which also covers programs that were built elsewhere.
    readelf -p .comment "$programs/shardkeep-node" 2>/dev/null | sed -n 's/^ *\[.*\] */compiler /p' | sort
    list_tools
    cat "$work/packages.txt"
    (cd "$work" && sha256sum shardkeep.efi shardkeep.img) | awk '{ print "output", $2, $1 }'
}

# Several builds may share the cache.
exec {lock}>"$cache/lock"
flock "$lock"
gather_packages "$kept" "$work/packages"
describe_packages "$work/packages" >"$work/packages.txt"
base=$cache/base-$({ list_tools && cat "$work/packages.txt" "$here"/build/{initrd.sh,modules.txt}; } | sha256sum | cut -c1-16)
if [[ ! -d $base ]]; then
    echo "Packing the kernel's drivers and Debian's programs" >&2
    rm -rf "$cache/draft"
    make_base "$work/packages" "$cache/draft"
    mv "$cache/draft" "$base"
fi
exec {lock}>&-

printf 'ID=shardkeep\nNAME=Shardkeep\nVERSION_ID=%s\nPRETTY_NAME="Shardkeep %s"\n' "$version" "$version" >"$work/os-release"
make_initrd "$base" "$programs" "$work/os-release" "$work/initrd"
kernel_command_line "$append" >"$work/cmdline"
make_efi "$base" "$work/shardkeep.efi"
[[ ! $key ]] || sign_efi "$key" "$certificate" "$work/shardkeep.efi"
make_disk "$work/shardkeep.efi" "$work/shardkeep.img"
list_inputs >"$work/inputs.txt"

# Only packages that an earlier build listed are removed, since the folder may hold others.
mkdir -p "$out/packages"
if [[ -f $out/inputs.txt ]]; then
    while read -r kind name _; do
        [[ $kind != package || $name != *.deb || $name == */* || -e $work/packages/$name ]] || rm -f "$out/packages/$name"
    done <"$out/inputs.txt"
fi
for deb in "$work"/packages/*.deb; do
    [[ $deb -ef $out/packages/${deb##*/} ]] || mv "$deb" "$out/packages/"
done
mv "$work"/{shardkeep.efi,shardkeep.img,inputs.txt} "$out/"
printf '%s\n' "$out"/shardkeep.{efi,img}
