# Joins the kernel, its command line and the initrd to systemd's stub, as one file that the firmware
# measures whole.

# docs/reference/image.md gives the reasons. Init sets the rest of the kernel's switches.
KERNEL_OPTIONS=(
    console=ttyS0,115200 console=tty0 quiet loglevel=3 consoleblank=0
    lockdown=confidentiality module.sig_enforce=1 nohibernate sysctl.kernel.sysrq=0
    intel_iommu=on iommu.passthrough=0 iommu.strict=1
    panic=10 oops=panic softlockup_panic=1 nmi_watchdog=panic watchdog_thresh=30
    # Loading a controller's driver then lasts until its disks have appeared.
    scsi_mod.scan=sync
    iTCO_wdt.heartbeat=120 i6300esb.heartbeat=120
)
# MAX_IMAGE in the protocol, which leaves room in a slot.
MAX_IMAGE=$((240 << 20))

kernel_command_line() { printf %s "${KERNEL_OPTIONS[*]}${1:+ $1}"; }

# Writes the image $2 from the base $1 and the parts in the work folder.
make_efi() {
    local address section file options=()
    address=$(objdump -p "$1/stub" | awk '$1 == "ImageBase" || $1 == "SizeOfImage" { printf "0x%s+", $2 }')0
    # The kernel comes last, since it may use the memory after itself.
    for section in ".osrel=$work/os-release" ".cmdline=$work/cmdline" ".initrd=$work/initrd" ".linux=$1/linux"; do
        file=${section#*=}
        address=$(((address + 4095) / 4096 * 4096))
        options+=(--add-section "$section" --change-section-vma "${section%%=*}=$address")
        address=$((address + $(stat -c %s "$file")))
    done
    # Without --preserve-dates the header would hold the time of the build.
    objcopy --preserve-dates --strip-all "${options[@]}" "$1/stub" "$2"
    touch "$2"
    (($(stat -c %s "$2") < MAX_IMAGE - 65536)) || fail "it is larger than the 240 MiB that a boot slot holds"
}

sign_efi() {
    sbsign --key "$1" --cert "$2" --output "$3.signed" "$3" >&2 ||
        fail "sbsign could not use that key and certificate; both must be PEM"
    sbverify --cert "$2" "$3.signed" >/dev/null || fail "the key does not belong to the certificate"
    mv "$3.signed" "$3"
}
