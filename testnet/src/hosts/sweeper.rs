//! Cleans up after a process that was interrupted or killed, and so ran no destructor.

use std::{
    io::Write,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Stdio},
};

use anyhow::{Context, Result};

use crate::process::lasting;

/// Its input ends when this process does, however that happens.
const SCRIPT: &str = r#"
trap '' INT TERM HUP
mapfile -d '' paths
for path in "${paths[@]}"; do
    [[ $path == /run/netns/* && -e $path ]] || continue
    ip netns pids "${path##*/}" | xargs -r kill -KILL
    ip netns delete "${path##*/}"
done
for path in "${paths[@]}"; do
    [[ $path == /run/netns/* ]] || rm -rf --one-file-system -- "$path"
done"#;

/// Removes what it was told of when it is dropped, or else when this process ends.
pub struct Sweeper(Child);

impl Sweeper {
    pub fn new() -> Result<Self> {
        let mut command = lasting("bash");
        command.args(["-c", SCRIPT]).process_group(0);
        command.stdin(Stdio::piped());
        command.stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(command.spawn().context("cannot run bash")?))
    }

    /// Takes on a folder that this process made.
    pub fn add_folder(&self, path: &Path) -> Result<()> {
        let entry = [path.as_os_str().as_encoded_bytes(), b"\0"].concat();
        let mut input = self.0.stdin.as_ref().context("the sweeper has ended")?;
        Ok(input.write_all(&entry)?)
    }

    /// Takes on a network namespace, with every process in it.
    pub(super) fn add_namespace(&self, name: &str) -> Result<()> {
        self.add_folder(&Path::new("/run/netns").join(name))
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.0.wait();
    }
}
