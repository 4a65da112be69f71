//! The kernel's own file systems and switches.

use std::{ffi::CString, fs, io, path::Path};

use anyhow::{Context, Result};
use rustix::{
    mount::{self, MountFlags},
    process::{Resource, Rlimit, setrlimit},
};
use shardkeep_program::supervision;
use shardkeep_protocol::{attest::image::MAX_IMAGE, file::At};

use crate::{CONFIG, process::User};

pub const EVENT_LOG: &str = "/sys/kernel/security/tpm0/binary_bios_measurements";

/// For a file system that holds only data.
pub const INERT: MountFlags = MountFlags::NOEXEC
    .union(MountFlags::NOSUID)
    .union(MountFlags::NODEV);

const SWITCHES: &[(&str, &str)] = &[
    ("kernel/kexec_load_disabled", "1"),
    ("kernel/sysrq", "0"),
    ("kernel/yama/ptrace_scope", "3"),
    ("kernel/core_pattern", "\n"),
    ("kernel/core_uses_pid", "0"),
    ("fs/suid_dumpable", "0"),
    ("user/max_user_namespaces", "0"),
    ("kernel/unprivileged_bpf_disabled", "1"),
    ("kernel/perf_event_paranoid", "3"),
    ("kernel/kptr_restrict", "2"),
    ("kernel/dmesg_restrict", "1"),
    ("fs/protected_hardlinks", "1"),
    ("fs/protected_symlinks", "1"),
    ("kernel/hostname", "shardkeep"),
    // QUIC is slow with the default buffers.
    ("net/core/rmem_max", "8388608"),
    ("net/core/wmem_max", "8388608"),
];
/// Those that not every kernel has.
const NEWER_SWITCHES: &[(&str, &str)] =
    &[("kernel/io_uring_disabled", "2"), ("vm/memfd_noexec", "2")];

pub fn mount(
    source: impl AsRef<Path>,
    target: &str,
    kind: &str,
    flags: MountFlags,
    options: &str,
) -> io::Result<()> {
    fs::create_dir_all(target)?;
    let options = CString::new(options)?;
    Ok(mount::mount(
        source.as_ref(),
        target,
        kind,
        flags,
        options.as_c_str(),
    )?)
}

/// Leaves no place that can be both written and executed.
pub fn mount_system() -> Result<()> {
    let devices = INERT.difference(MountFlags::NODEV);
    let unlinked = INERT | MountFlags::NOSYMFOLLOW;
    let owned = |user: User, size: usize| {
        let id = user as u32;
        format!("mode=0755,uid={id},gid={id},size={size}")
    };
    // It has room for an image that is arriving beside one that has arrived.
    let shared = owned(User::Node, 2 * MAX_IMAGE + (1 << 20));
    let (dhcp, time) = (owned(User::Dhcp, 4 << 20), owned(User::Time, 1 << 20));
    for (target, kind, flags, options) in [
        ("/proc", "proc", INERT, "hidepid=invisible"),
        ("/sys", "sysfs", INERT, ""),
        ("/sys/kernel/security", "securityfs", INERT, ""),
        ("/dev", "devtmpfs", devices, "mode=0755"),
        ("/run", "tmpfs", INERT, "mode=0755,size=16m"),
        (supervision::FOLDER, "tmpfs", unlinked, &shared),
        ("/run/dhcpcd", "tmpfs", unlinked, &dhcp),
        ("/run/chrony", "tmpfs", unlinked, &time),
    ] {
        mount(kind, target, kind, flags, options)
            .with_context(|| format!("cannot mount {target}"))?;
    }
    fs::create_dir(CONFIG)?;
    let read_only = MountFlags::BIND | MountFlags::RDONLY | MountFlags::NOSUID;
    mount::mount_remount("/", read_only, "").context("cannot make the root read-only")
}

pub fn set_switch(name: &str, value: &str) -> Result<()> {
    let path = Path::new("/proc/sys").join(name);
    Ok(fs::write(&path, value).at(&path)?)
}

pub fn harden() -> Result<()> {
    let known = |(name, _): &&(&str, &str)| Path::new("/proc/sys").join(name).exists();
    for (name, value) in SWITCHES.iter().chain(NEWER_SWITCHES.iter().filter(known)) {
        set_switch(name, value)?;
    }
    for (resource, limit) in [(Resource::Core, 0), (Resource::Nofile, 65536)] {
        let (current, maximum) = (Some(limit), Some(limit));
        setrlimit(resource, Rlimit { current, maximum })?;
    }
    Ok(())
}

/// A one-line file of sysfs, unless it is missing or empty.
pub fn attribute(path: impl AsRef<Path>) -> Option<String> {
    let bytes = fs::read(path).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    (!text.is_empty()).then(|| text.to_owned())
}

/// The names in a folder, in order. A folder that cannot be read has none.
pub fn names_in(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}
