# Makes the initrd, which is the appliance's whole root file system, as two archives: a base of
# Debian's files, which is slow to compress and so is cached, and Shardkeep's own.

DEBIAN_PROGRAMS=(kmod dhcpcd chronyd ip mke2fs e2fsck mkfs.fat blkid)
# What Shardkeep's programs link, and what the TPM library loads while it runs.
NODE_LIBRARIES=(libtss2-esys.so.0 libtss2-mu.so.0 libtss2-tctildr.so.0 libtss2-tcti-device.so.0
    libgcc_s.so.1 libm.so.6)
LIBRARIES=usr/lib/x86_64-linux-gnu

needed_by() { readelf --dynamic "$1" | sed -n 's/.*(NEEDED).*\[\(.*\)\]$/\1/p'; }

# Prints where the packages put the file $1, among the folders that follow.
unpacked_file() {
    local name=$1 folder path
    shift
    for folder; do
        for path in "$unpacked"/{usr/,}"$folder/$name"; do
            # A link to an absolute path would lead to the host's file.
            if [[ -f $path && $(realpath "$path") == "$unpacked"/* ]]; then
                echo "$path"
                return
            fi
        done
    done
    fail "none of the packages holds $name"
}

add_libraries() {
    local name path
    for name; do
        [[ ! -e $tree/$LIBRARIES/$name ]] || continue
        path=$(unpacked_file "$name" lib/x86_64-linux-gnu)
        install -D "$path" "$tree/$LIBRARIES/$name"
        add_libraries $(needed_by "$path")
    done
}

add_programs() {
    local name path
    for name in "${DEBIAN_PROGRAMS[@]}"; do
        path=$(unpacked_file "$name" bin sbin)
        install -D "$path" "$tree/usr/sbin/$name"
        add_libraries $(needed_by "$path")
    done
    add_libraries "${NODE_LIBRARIES[@]}"
    ln -s kmod "$tree/usr/sbin/modprobe"
    ln -s "../$LIBRARIES/ld-linux-x86-64.so.2" "$tree/lib64/"
    path=$(unpacked_file mke2fs.conf etc)
    install -m 644 "$path" "$tree/etc/"
}

add_modules() {
    local from release patterns pattern module needs name chosen=()
    from=$(find "$unpacked" -type d -path '*/lib/modules/*' -prune)
    [[ -d $from ]] || fail "the packages must hold exactly one kernel"
    release=${from##*/}
    [[ -d $unpacked/lib/modules ]] || { mkdir -p "$unpacked/lib" && ln -s ../usr/lib/modules "$unpacked/lib/"; }
    depmod --config /dev/null --basedir "$unpacked" "$release"
    read -ra patterns <<<"$(sed 's/#.*//' "$here/build/modules.txt" | tr '\n' ' ')"
    while IFS=: read -r module needs; do
        name=${module%.ko*}
        for pattern in "${patterns[@]}"; do
            if [[ ${name##*/} == $pattern || ($pattern == */* && $name == $pattern) ]]; then
                chosen+=("$module" $needs)
            fi
        done
    done <"$from/modules.dep"
    mapfile -t chosen < <(printf '%s\n' "${chosen[@]}" | sort -u)
    mkdir -p "$tree/lib/modules/$release"
    # They are not stripped, which would remove their signatures.
    (cd "$from" && cp --parents "${chosen[@]}" modules.{order,builtin,builtin.modinfo} "$tree/lib/modules/$release")
    depmod --config /dev/null --basedir "$tree" "$release"
    for name in $(cd "$from" && modinfo --field firmware "${chosen[@]}" | sort -u); do
        if module=$(unpacked_file "$name" lib/firmware 2>/dev/null); then
            install -D -m 644 "$module" "$tree/lib/firmware/$name"
        fi
    done
}

# Fails if the tree $1 holds a script, or any program but those that are named here.
forbid_shells() {
    local path start allowed=" ${DEBIAN_PROGRAMS[*]} shardkeep-node shardkeep-init "
    while IFS= read -r path; do
        IFS= read -r -d '' -n 4 start <"$1/$path" || true
        case $start:$path in
        '#!'*) fail "/$path is a script, and the image may hold no interpreter" ;;
        $'\x7f'ELF:$LIBRARIES/lib@(perl|python|lua|tcl|ruby)*) fail "/$path is an interpreter" ;;
        $'\x7f'ELF:@($LIBRARIES/*.so*|usr/lib/modules/*.ko|usr/lib/firmware/*)) ;;
        $'\x7f'ELF:*) [[ $allowed == *" ${path##*/} "* ]] || fail "/$path is a program that the image may not hold" ;;
        esac
    done < <(find "$1" -type f -printf '%P\n')
}

# Writes the head of one entry of a "newc" archive: name, mode, size, and a device's two numbers.
# cpio itself would record the host's link counts, and cannot add a device without root.
archive_header() {
    printf '070701%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%08x%s\0' \
        0 "$2" 0 0 1 "$SOURCE_DATE_EPOCH" "$3" 0 0 "${4:-0}" "${5:-0}" $((${#1} + 1)) 0 "$1"
    archive_padding $((110 + ${#1} + 1))
}

archive_padding() {
    local length
    for ((length = $1; length % 4; length++)); do printf '\0'; done
}

# Writes the tree $1 as an archive in which all belongs to root and only root may write.
archive() {
    local path kind mode size target
    forbid_shells "$1"
    while IFS=$'\t' read -r path kind mode size target; do
        case $kind in
        d) archive_header "$path" 040755 0 && continue ;;
        l) archive_header "$path" 0120777 "$size" && printf %s "$target" ;;
        f)
            archive_header "$path" $((0$mode & 0100 ? 0100755 : 0100644)) "$size"
            cat "$1/$path"
            ;;
        esac
        archive_padding "$size"
    done < <(find "$1" -mindepth 1 -printf '%P\t%y\t%m\t%s\t%l\n' | sort)
    # A program cannot start without these, and the first one starts before /dev is mounted.
    archive_header dev 040755 0
    archive_header dev/console 020600 0 5 1
    archive_header dev/null 020666 0 1 3
    archive_header 'TRAILER!!!' 0 0
}

# Makes the folder $2, with the kernel, the stub and the base archive, from the packages in $1.
make_base() {
    local unpacked=$2/unpacked tree=$2/tree deb path
    mkdir -p "$unpacked" "$tree"/{etc,lib64,usr/lib,usr/sbin}
    ln -s usr/lib usr/sbin "$tree/"
    for deb in "$1"/*.deb; do
        dpkg-deb --fsys-tarfile "$deb" |
            tar -x -C "$unpacked" --no-same-owner --keep-directory-symlink --exclude=./usr/share
    done
    add_programs
    add_modules
    path=$(unpacked_file linuxx64.efi.stub lib/systemd/boot/efi)
    cp "$path" "$2/stub"
    cp "$(find "$unpacked" -type f -name 'vmlinuz*' | sort | sed -n 1p)" "$2/linux"
    ls "$tree/$LIBRARIES" >"$2/libraries"
    archive "$tree" | zstd -q -T0 -16 >"$2/base.cpio.zst"
    rm -rf "$unpacked" "$tree"
}

# Writes the initrd $4 from the base $1, the programs in $2 and the release file $3.
make_initrd() {
    local tree=$work/programs name library
    mkdir -p "$tree"/{boot,data,proc,run,sys,usr/bin,usr/sbin,var/lib}
    cp -R "$here/etc" "$tree/"
    chmod -R a-x,u+X "$tree/etc"
    cp "$3" "$tree/etc/os-release"
    for name in shardkeep-node shardkeep-init; do
        strip --remove-section=.comment -o "$tree/usr/bin/$name" "$2/$name" ||
            fail "$name is not a compiled program"
        chmod 755 "$tree/usr/bin/$name"
        for library in $(needed_by "$tree/usr/bin/$name"); do
            grep -qxF "$library" "$1/libraries" || fail "$name needs $library; add it to NODE_LIBRARIES"
        done
    done
    ln -s usr/bin/shardkeep-init "$tree/init"
    for name in poweroff reboot dhcp-hook; do
        ln -s ../bin/shardkeep-init "$tree/usr/sbin/$name"
    done
    ln -s ../run/config/resolv.conf "$tree/etc/"
    ln -s ../run "$tree/var/"
    ln -s ../../run/dhcpcd "$tree/var/lib/"
    { cat "$1/base.cpio.zst" && archive "$tree" | zstd -q -T0 -7; } >"$4"
}
