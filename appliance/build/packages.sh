# Chooses and downloads Debian's packages. apt checks them against the release's signature.

PROGRAM_PACKAGES=(kmod dhcpcd-base chrony iproute2 e2fsprogs dosfstools util-linux)
# Most are in Debian's non-free-firmware component, and are left out where apt does not have that.
FIRMWARE_PACKAGES=(firmware-linux-free firmware-bnx2 firmware-bnx2x firmware-misc-nonfree
    firmware-intel-misc firmware-qlogic firmware-realtek)

# Prints the real packages on which the given ones depend.
dependencies() {
    apt-cache depends --important "$@" | sed -n 's/^ *|\?\(Pre\)\?Depends: \([^<]*\)$/\2/p' | sort -u
}

wanted_packages() {
    local kernel tpm names more
    kernel=$(dependencies linux-image-amd64 | grep '^linux-') ||
        fail "apt does not know Debian's kernel; run \`apt-get update\`"
    tpm=$(dependencies libtss2-dev | grep -E '^libtss2-(esys|mu|tctildr|tcti-device)')
    # Newer releases split the kernel into several packages.
    echo "$kernel" systemd-boot-efi
    dependencies $kernel | grep -E '^linux-(binary|modules)-' || true
    apt-cache policy "${FIRMWARE_PACKAGES[@]}" 2>/dev/null |
        awk '/^[a-z]/ { name = $1 } $1 == "Candidate:" && $2 != "(none)" { sub(":", "", name); print name }'
    more=$(printf '%s\n' "${PROGRAM_PACKAGES[@]}" libgcc-s1 $tpm | sort -u)
    until [[ $more == "${names:-}" ]]; do
        names=$more
        more=$({ echo "$names" && dependencies $names | grep -E '^(lib|zlib)'; } | sort -u)
    done
    echo "$names"
}

# Prints the paths of the current packages in the cache, after downloading those that it lacks.
download_packages() {
    local list names name file sum
    # Asking apt is slow, and its answers change only with its lists.
    list=$cache/list-$({ ls -l --full-time /var/lib/apt/lists && cat "${BASH_SOURCE[0]}"; } | sha256sum | cut -c1-16)
    mkdir -p "$cache/debs"
    if [[ ! -s $list ]]; then
        names=$(wanted_packages)
        (cd "$work" && apt-get download --print-uris $names) | awk '{ print $2, $4 }' >"$list.draft"
        mv "$list.draft" "$list"
    fi
    names=()
    while read -r file sum; do
        [[ -f $cache/debs/$file && $sum == "SHA256:$(sha256sum <"$cache/debs/$file" | cut -d' ' -f1)" ]] ||
            names+=("${file%%_*}")
        echo "$cache/debs/$file"
    done <"$list"
    ((${#names[@]})) || return 0
    echo "Downloading ${#names[@]} of Debian's packages" >&2
    (cd "$cache/debs" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${names[@]}") >&2 ||
        fail "a download failed; if Debian has replaced that package, run \`apt-get update\`"
}

# Fills the folder $2 with the packages of the folder $1, or with the current ones.
gather_packages() {
    local debs list
    if [[ $1 ]]; then
        debs=("$(realpath -- "$1")"/*.deb)
        [[ -f ${debs[0]} ]] || fail "${1@Q} holds no .deb file"
    else
        list=$(download_packages)
        mapfile -t debs <<<"$list"
        [[ $list == */firmware-bnx2x_* ]] ||
            echo "apt has no non-free-firmware component, so the few network cards that need firmware will not work" >&2
    fi
    mkdir "$2"
    cp -Ll "${debs[@]}" "$2" 2>/dev/null || cp -L --remove-destination "${debs[@]}" "$2"
    list=$(ls "$2" | cut -d_ -f1 | uniq -d | xargs)
    [[ ! $list ]] || fail "${1@Q} holds several versions of: $list"
}

describe_packages() {
    (cd "$1" && sha256sum -- *.deb) | awk '{ print "package", $2, $1 }'
}
