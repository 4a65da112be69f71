//! Images of the debug programs. Each is built when a test first asks for it, once in a run.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use parking_lot::Mutex;
use shardkeep_testnet::hosts::Sweeper;

use crate::{
    harness::program,
    reader::{ROOT, output_of},
};

const TEST_KEY: &str = "/usr/share/ovmf/PkKek-1-snakeoil";

/// Where the images are. A static is never dropped, so the sweeper acts when the run ends.
static STOCK: LazyLock<(PathBuf, Sweeper)> = LazyLock::new(|| {
    let (folder, sweeper) = (tempfile::tempdir().unwrap().keep(), Sweeper::new().unwrap());
    sweeper.add_folder(&folder).unwrap();
    (folder, sweeper)
});

/// The folder that a build wrote.
pub struct Image(pub PathBuf);

impl Image {
    /// The image that calls itself `version`.
    pub fn version(version: &str) -> Self {
        Self::build(version, version, |_, _| {})
    }

    /// Version 1 once more, from copies of the programs in another folder.
    pub fn rebuilt() -> Self {
        Self::build("rebuilt", "1", |_, _| {})
    }

    /// Version 1, with a daemon that differs in one letter of its help.
    pub fn with_changed_daemon() -> Self {
        Self::build("daemon", "1", |programs, _| {
            let (path, text) = (programs.join("shardkeep-node"), b"Runs one node of a");
            let mut daemon = fs::read(&path).unwrap();
            let at = daemon.windows(text.len()).position(|part| part == text);
            daemon[at.unwrap()] = b'r';
            fs::write(path, daemon).unwrap();
        })
    }

    /// Version 1, with one more word on the kernel's command line.
    pub fn with_changed_command_line(word: &str) -> Self {
        Self::build(word, "1", |_, build| {
            build.args(["--append", word]);
        })
    }

    /// An image whose first program fails at once, so that its kernel panics.
    pub fn that_does_not_boot() -> Self {
        Self::build("broken", "broken", |programs, _| {
            fs::copy("/bin/false", programs.join("shardkeep-init")).unwrap();
        })
    }

    /// Version 1, signed with OVMF's test key.
    pub fn signed() -> Self {
        Self::build("signed", "1", |programs, build| {
            let key = programs.join("key.pem");
            let mut open = Command::new("openssl");
            // The ovmf package documents this passphrase.
            open.args(["pkey", "-passin", "pass:snakeoil", "-in"]);
            output_of(open.arg(format!("{TEST_KEY}.key")).arg("-out").arg(&key));
            build.arg("--sign").arg(key).arg(format!("{TEST_KEY}.pem"));
        })
    }

    fn build(name: &str, version: &str, change: impl FnOnce(&Path, &mut Command)) -> Self {
        static BUILT: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let (mut built, out) = (BUILT.lock(), STOCK.0.join(name));
        if !built.contains(name) {
            let programs = tempfile::tempdir_in(&STOCK.0).unwrap();
            for name in ["shardkeep-node", "shardkeep-init"] {
                fs::copy(program(name), programs.path().join(name)).unwrap();
            }
            let mut build = Command::new(format!("{ROOT}/appliance/build.sh"));
            build.arg("--programs").arg(programs.path());
            build.arg("--out").arg(&out).args(["--version", version]);
            change(programs.path(), &mut build);
            output_of(&mut build);
            built.insert(name.to_owned());
        }
        Self(out)
    }

    pub fn efi(&self) -> String {
        self.0.join("shardkeep.efi").to_str().unwrap().to_owned()
    }

    pub fn disk(&self) -> PathBuf {
        self.0.join("shardkeep.img")
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(self.efi()).unwrap()
    }

    pub fn command_line(&self) -> String {
        let section = tempfile::NamedTempFile::new_in(&STOCK.0).unwrap();
        let mut copy = Command::new("objcopy");
        copy.args(["-O", "binary", "--only-section=.cmdline", &self.efi()]);
        output_of(copy.arg(section.path()));
        let line = fs::read_to_string(section).unwrap();
        line.trim_end_matches(['\0', '\n']).to_owned()
    }
}
