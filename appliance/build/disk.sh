# Makes the boot disk: a partition for the settings, and two boot slots with the image in the first.

SETTINGS_MIB=32
SLOT_MIB=256

# Prints a GUID that depends only on the image's hash and on the word $1.
derived_guid() {
    echo "$seed $1" | sha256sum | sed -E 's/(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/\1-\2-4\3-8\4-\5/'
}

# Formats $4 MiB of the disk $1, from $3 MiB on, as FAT$5 with the label $2.
make_fat() {
    mkfs.fat --invariant -i "$(derived_guid "volume $3" | cut -c1-8)" -n "$2" -F "$5" -s 1 \
        -h $(($3 * 2048)) --offset $(($3 * 2048)) "$1" $(($4 * 1024)) >/dev/null 2>"$work/errors" ||
        fail "$(<"$work/errors")"
}

# Writes the disk $2 around the image $1.
make_disk() {
    local seed first=$((1 + SETTINGS_MIB)) second=$((1 + SETTINGS_MIB + SLOT_MIB))
    seed=$(sha256sum <"$1")
    truncate -s $((second + SLOT_MIB + 1))M "$2"
    sgdisk --disk-guid "$(derived_guid disk)" \
        --new "1:1M:+${SETTINGS_MIB}M" --typecode 1:0700 --change-name 1:settings --partition-guid "1:$(derived_guid 1)" \
        --new "2:${first}M:+${SLOT_MIB}M" --typecode 2:ef00 --change-name 2:slot-a --partition-guid "2:$(derived_guid 2)" \
        --new "3:${second}M:+${SLOT_MIB}M" --typecode 3:ef00 --change-name 3:slot-b --partition-guid "3:$(derived_guid 3)" \
        "$2" >/dev/null
    make_fat "$2" SHARDKEEP 1 "$SETTINGS_MIB" 16
    make_fat "$2" SLOT "$first" "$SLOT_MIB" 32
    make_fat "$2" SLOT "$second" "$SLOT_MIB" 32
    # Every editor shows CRLF line ends properly.
    sed 's/$/\r/' "$here/settings.toml" >"$work/settings.toml"
    # mtools gives @@ a meaning in a path, so it gets only the file's name.
    (
        cd "$(dirname "$2")"
        mcopy -i "${2##*/}@@1M" "$work/settings.toml" ::
        mmd -i "${2##*/}@@${first}M" ::EFI ::EFI/BOOT
        mcopy -i "${2##*/}@@${first}M" "$1" ::EFI/BOOT/BOOTX64.EFI
    )
}
