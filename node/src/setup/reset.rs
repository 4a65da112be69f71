//! `shardkeep-node reset`: gives up a store whose key can never open here, so that the node can join
//! again with an empty one. It acts only on proof, and holds the data folder's lock throughout.

use std::io::ErrorKind;

use anyhow::{Context, Result, bail, ensure};
use shardkeep_protocol::file::{At, show};

use crate::{
    config::Config,
    store::{
        Folder,
        sealed_key::{self, KeyFault},
    },
    tpm::Tpm,
};

const UNCHANGED: &str = "nothing was changed";

#[derive(clap::Args)]
pub struct Reset {
    /// Do it; without this, it only says what it would do
    #[arg(long)]
    yes: bool,
    /// Delete the shards, in place of setting them aside in the data folder
    #[arg(long)]
    erase: bool,
    /// Act only on the sealed key with this fingerprint, and succeed if that is gone
    #[arg(long, value_name = "FINGERPRINT", value_parser = parse_fingerprint)]
    expect: Option<String>,
}

fn parse_fingerprint(text: &str) -> Result<String, &'static str> {
    match text.len() == 8 && text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err("a fingerprint has 8 hexadecimal digits; `shardkeep-node doctor` shows it"),
    }
}

impl Reset {
    /// Returns what it did, in words.
    pub async fn apply(&self, config: &Config) -> Result<String> {
        let path = &config.data_dir;
        let folder = match Folder::open(path) {
            Err(error) if error.cause.kind() == ErrorKind::ResourceBusy => {
                bail!("the node is running, so {UNCHANGED}; stop it first")
            }
            folder => folder?,
        };
        let fingerprint = sealed_key::fingerprint(path).at(path)?;
        if let Some(other) = self.expect.as_ref().filter(|key| **key != fingerprint) {
            return Ok(format!(
                "the sealed key {other} is not here, so {UNCHANGED}"
            ));
        }
        ensure!(
            config.storage.enabled,
            "this node stores no shards and uses no TPM, so {UNCHANGED}"
        );
        let fault = match sealed_key::check(path, &Tpm::open(&config.tpm)?, None).await {
            Ok(false) => return Ok(format!("there is no store here, so {UNCHANGED}")),
            Ok(true) => bail!(
                "the sealed key belongs to this TPM and opens on a boot that its network approves, \
                 so {UNCHANGED}; `shardkeep-node doctor` says what else is wrong"
            ),
            Err(fault) if fault.is_final() => fault,
            Err(fault) => bail!(
                "the sealed key may still open, so {UNCHANGED}: {fault}; {}",
                fault.remedy()
            ),
        };
        ensure!(self.yes, self.explain(&fault, &fingerprint));

        folder.anchor().check()?;
        let done = match self.erase {
            true => (folder.erase_store()).map(|()| "the old store is deleted".into()),
            false => folder.set_store_aside(&fingerprint).map(|aside| {
                let aside = show(&aside);
                format!("the old store is in {aside}; delete that once every vault is healthy")
            }),
        };
        let done: String = done.context("the reset is not finished; mend this and run it again")?;
        Ok(format!(
            "{done}.\nStart the node: it joins with an empty store, which repair refills"
        ))
    }

    fn explain(&self, fault: &KeyFault, fingerprint: &str) -> String {
        let instead = match fault {
            KeyFault::OtherTpm => "If this disk is from another machine, put it back there",
            _ => "If you have a copy of that file, put it back",
        };
        let fate = match self.erase {
            true => "deletes the shards for good, even if they are the last copy",
            false => "sets the shards aside in the data folder",
        };
        format!(
            "the storage key {fingerprint} can never open here: {fault}.\n\
             {instead}: the shards then open as before, and no reset is needed.\n\
             A reset {fate}, and the swarm refills this node. A TTP keeps its journal and keys.\n\
             Nothing was changed. To go on, run this again with --yes."
        )
    }
}
