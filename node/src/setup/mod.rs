//! `shardkeep-node init`: writes the configuration, puts the network's files beside it, and marks the
//! data folder. It checks its input before it writes, never replaces a key, and can be run again.

mod reset;
mod text;

use std::{
    fs::{self, File},
    os::unix::fs::{PermissionsExt, chown, lchown},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use shardkeep_protocol::{
    attest::Trust,
    file::{self, At, show},
    founding::{NETWORK_FILE, TtpKeys},
    network::NetworkFile,
};
use toml::Value;
use zeroize::Zeroizing;

pub use self::{reset::Reset, text::SAMPLE};
use crate::{
    config::{Config, spell_exactly},
    store::Folder,
};

/// The user that the package makes, and that its unit runs as.
const SERVICE_USER: &str = "shardkeep";
const KEYS: &str = "ttp";

#[derive(clap::Args)]
pub struct Setup {
    /// The network file, which is copied beside the configuration
    #[arg(long, value_name = "FILE")]
    network: Option<PathBuf>,
    /// Make this machine a TTP: its folder from `shardkeep network create`, which is copied too
    #[arg(long, value_name = "DIR")]
    ttp: Option<PathBuf>,
    /// For a TTP: trust these TPMs, one output of `shardkeep-node id` a line
    #[arg(long, value_name = "FILE")]
    pinned: Option<PathBuf>,
    /// For a TTP: trust the TPMs of the vendors whose CA certificates are kept in this folder,
    /// which must be outside /root and /home for the packaged unit
    #[arg(long, value_name = "DIR")]
    vendor_roots: Option<PathBuf>,
    /// Where the shards go, if not to /var/lib/shardkeep
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The most that shards may take, such as 4TB
    #[arg(long, value_name = "SIZE")]
    capacity: Option<ByteSize>,
    /// For a TTP: store no shards, which needs no TPM
    #[arg(long, conflicts_with = "capacity")]
    no_storage: bool,
}

impl Setup {
    /// Sets up the node whose configuration is, or will be, at `path`.
    pub fn apply(&self, path: &Path) -> Result<Config> {
        let path = &path::absolute(path).at(path)?;
        let (before, after) = self.edit(path)?;
        let config: Config = toml::from_str(&after).ok().with_context(|| {
            format!("{} has no [ttp] section, so give --ttp DIR too", show(path))
        })?;
        let config = config.checked(path)?;
        let network = self.check_network(&config)?;

        let owner = service_owner();
        create_open_folder(&path.with_file_name(""))?;
        if let (Some(from), Some(ttp)) = (&self.ttp, &config.ttp) {
            copy_keys(from, &ttp.keys, owner)?;
        }
        if self.network.is_some() {
            network.save(&config.network)?;
            set_mode(&config.network, 0o644)?;
        }
        if before.as_ref() != Some(&after) {
            file::replace(path, after.as_bytes(), 0o644)?;
            set_mode(path, 0o644)?;
        }
        create_open_folder(&config.data_dir.with_file_name(""))?;
        let is_unused = fs::read_dir(&config.data_dir).map_or(true, |entries| {
            entries.flatten().all(|e| e.file_name() == "lost+found")
        });
        Folder::mark(&config.data_dir)?;
        if let Some((user, group)) = owner.filter(|_| is_unused) {
            for entry in fs::read_dir(&config.data_dir).at(&config.data_dir)? {
                let made = entry.at(&config.data_dir)?.path();
                lchown(&made, Some(user), Some(group)).at(&made)?;
            }
            chown(&config.data_dir, Some(user), Some(group)).at(&config.data_dir)?;
        }
        Ok(config)
    }

    /// The text of the configuration as it is, if there is one, and as the options would have it.
    fn edit(&self, path: &Path) -> Result<(Option<String>, String)> {
        let before = match Config::load(path) {
            Ok(_) => Some(File::open(path).and_then(file::read_text).at(path)?),
            Err(error) if error.is_missing() => None,
            Err(error) => return Err(error.into()),
        };
        let mut after = before.clone().unwrap_or_else(|| SAMPLE.into());
        for (section, key, value) in self.settings()? {
            after = text::set(&after, section, key, value.clone()).with_context(|| {
                let path = show(path);
                format!("{path} is laid out in a way that `init` cannot edit; write `{key} = {value}` there yourself")
            })?;
        }
        Ok((before, after))
    }

    fn settings(&self) -> Result<Vec<(&'static str, &'static str, Value)>> {
        let whole = |path: &Path| {
            Value::try_from(path::absolute(path).at(path)?).with_context(|| show(path))
        };
        let mut settings = Vec::new();
        if self.network.is_some() {
            settings.push(("", "network", NETWORK_FILE.into()));
        }
        if let Some(folder) = &self.data_dir {
            settings.push(("", "data_dir", whole(folder)?));
        }
        if let Some(capacity) = self.capacity {
            settings.push(("storage", "capacity", spell_exactly(capacity).into()));
        }
        if self.no_storage {
            settings.push(("storage", "enabled", false.into()));
        }
        if self.ttp.is_some() {
            settings.push(("ttp", "keys", KEYS.into()));
        }
        if let Some(folder) = &self.vendor_roots {
            let roots = Trust::load_roots(folder)?.roots;
            ensure!(!roots.is_empty(), "{} holds no certificate", show(folder));
            settings.push(("ttp", "vendor_roots", whole(folder)?));
        }
        if let Some(list) = &self.pinned {
            settings.push((
                "ttp",
                "pinned",
                Value::try_from(file::read_node_ids(list)?)?,
            ));
        }
        Ok(settings)
    }

    /// The network that the node will be in, if all that it has and is given belongs to that.
    fn check_network(&self, config: &Config) -> Result<NetworkFile> {
        let kept = match NetworkFile::load(&config.network) {
            Err(error) if error.is_missing() => None,
            kept => Some(kept?),
        };
        let given = self.network.as_deref().map(NetworkFile::load).transpose()?;
        let network = given.or(kept.clone()).with_context(|| {
            format!("{} is missing; give --network FILE", show(&config.network))
        })?;
        ensure!(
            kept.is_none_or(|kept| kept.root == network.root),
            "{} is of another network; to move this node, delete that file and the data folder first",
            show(&config.network)
        );
        if let Some(keys) = &self.ttp {
            TtpKeys::load(keys, network.root)?;
        }
        Ok(network)
    }
}

/// The risk and its remedy, if a TTP with this configuration admits TPMs that nobody has listed.
pub fn trust_warning(config: &Config) -> Option<(&'static str, &'static str)> {
    config.ttp.as_ref()?.vendor_roots.as_ref().map(|_| {
        (
            "vendor roots admit any genuine TPM, even a loose chip into which someone replays an approved log",
            "pinning prevents that: list your machines with `init --pinned`, and remove `vendor_roots` from [ttp]",
        )
    })
}

fn copy_keys(from: &Path, to: &Path, owner: Option<(u32, u32)>) -> Result<()> {
    let mut missing = Vec::new();
    for entry in fs::read_dir(from).at(from)? {
        let entry = entry.at(from)?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        let bytes = Zeroizing::new(fs::read(&source).at(&source)?);
        match fs::read(&target).map(Zeroizing::new).at(&target) {
            Err(error) if error.is_missing() => missing.push((target, bytes)),
            kept => ensure!(
                kept? == bytes,
                "{} holds another TTP's files; move it away first",
                show(to)
            ),
        }
    }
    file::create_private_folder(to)?;
    let (user, group) = owner.unzip();
    for (target, bytes) in missing {
        file::replace(&target, &bytes, 0o600)?;
        lchown(&target, user, group).at(&target)?;
    }
    Ok(lchown(to, user, group).at(to)?)
}

/// Makes `folder` so that the service can pass through it, whatever root's umask is.
fn create_open_folder(folder: &Path) -> Result<()> {
    if let Some(parent) = folder.parent().filter(|_| !folder.exists()) {
        create_open_folder(parent)?;
        fs::create_dir(folder).at(folder)?;
        set_mode(folder, 0o755)?;
    }
    Ok(())
}

fn set_mode(path: &Path, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode)).at(path)?)
}

/// The ids of the service's user and group, if it exists and root is setting it up.
fn service_owner() -> Option<(u32, u32)> {
    let users = fs::read_to_string("/etc/passwd").ok()?;
    let mut users = users
        .lines()
        .filter(|_| rustix::process::geteuid().is_root());
    users.find_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
        [SERVICE_USER, _, user, group, ..] => Some((user.parse().ok()?, group.parse().ok()?)),
        _ => None,
    })
}
