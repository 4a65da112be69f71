//! Plays a Linux kernel with IMA: measures files into a TPM, and writes the binary log.

use std::fs::{self, OpenOptions};
use std::io::Write;

use anyhow::Result;
use shardkeep_protocol::attest::{Bank, IMA_PCR, Replay};

use crate::swtpm::{self, Swtpm};

/// Where the kernel finds the node's program.
pub const DAEMON: &str = "/usr/bin/shardkeep-node";

#[derive(Clone, Copy, Debug)]
pub enum Template {
    /// The original, whose digests are always SHA-1.
    Ima,
    Ng,
    NgV2,
    Sig,
    Buf,
}

#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    pub template: Template,
    /// The hash of files, and the bank from which it takes the boot's aggregate.
    pub hash: Bank,
    /// How many PCRs the aggregate covers: 10, or 8 before Linux 5.8.
    pub aggregated: u8,
    /// Whether it extends every bank with a padded SHA-1, as before Linux 5.8.
    pub pads: bool,
}

impl Default for Kernel {
    fn default() -> Self {
        Self {
            template: Template::Ng,
            hash: Bank::Sha256,
            aggregated: 10,
            pads: false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub pcr: u8,
    pub template: Template,
    pub name: Vec<u8>,
    /// None for a violation.
    pub digest: Option<Vec<u8>>,
}

impl Kernel {
    pub fn file(&self, name: impl Into<Vec<u8>>, content: &str) -> Entry {
        Entry {
            pcr: IMA_PCR,
            template: self.template,
            name: name.into(),
            digest: Some(self.hash.hash(&[content.as_bytes()])),
        }
    }

    /// The first entry, from the PCRs to which the firmware's log leads.
    pub fn aggregate(&self, tpm: &Swtpm) -> Result<Entry> {
        let replay = Replay::of(&fs::read(tpm.event_log())?)?;
        let value = |pcr| {
            let value = replay.bank(self.hash).and_then(|all| all.pcrs.get(&pcr));
            value.map_or(vec![0; self.hash.size()], |value| value.0.clone())
        };
        let values: Vec<u8> = (0..self.aggregated).flat_map(value).collect();
        Ok(Entry {
            digest: Some(self.hash.hash(&[&values])),
            ..self.file("boot_aggregate", "")
        })
    }

    /// What it measures on its way to starting the node.
    pub fn start_up(&self, release: u32) -> [Entry; 2] {
        [
            self.file("/usr/lib/systemd/systemd", "testnet init"),
            self.file(DAEMON, &format!("testnet daemon {release}")),
        ]
    }

    /// Logs each entry and then extends `banks` with it, in the kernel's order.
    pub fn measure(&self, tpm: &Swtpm, banks: &[Bank], entries: &[Entry]) -> Result<()> {
        let mut connection = tpm.connect()?;
        let mut options = OpenOptions::new();
        let mut log = options.create(true).append(true).open(tpm.ima_log())?;
        for entry in entries {
            log.write_all(&self.log_entry(entry))?;
            let hashed = self.hashed(entry);
            swtpm::extend(&mut connection, entry.pcr, banks, |bank| {
                let hash = if self.pads { Bank::Sha1 } else { bank };
                let mut digest = match entry.digest {
                    Some(_) => hash.hash(&[&hashed]),
                    None => vec![0xff; hash.size()],
                };
                digest.resize(bank.size(), 0);
                digest
            })?;
        }
        Ok(())
    }

    pub fn log_entry(&self, entry: &Entry) -> Vec<u8> {
        let hashed = self.hashed(entry);
        let sha1 = match entry.digest {
            Some(_) => Bank::Sha1.hash(&[&hashed]),
            None => vec![0; Bank::Sha1.size()],
        };
        let (name, data) = match entry.template {
            Template::Ima => ("ima", [self.digest(entry), field(&entry.name)].concat()),
            Template::Ng => ("ima-ng", field(&hashed)),
            Template::NgV2 => ("ima-ngv2", field(&hashed)),
            Template::Sig => ("ima-sig", field(&hashed)),
            Template::Buf => ("ima-buf", field(&hashed)),
        };
        let pcr = u32::from(entry.pcr).to_le_bytes();
        [&pcr[..], &sha1, &field(name.as_bytes()), &data].concat()
    }

    fn digest(&self, entry: &Entry) -> Vec<u8> {
        entry.digest.clone().unwrap_or(vec![0; self.hash.size()])
    }

    /// The template's data, as the kernel hashes it.
    fn hashed(&self, entry: &Entry) -> Vec<u8> {
        let (kind, last) = match entry.template {
            Template::Ima => {
                let mut name = entry.name.clone();
                name.resize(256, 0);
                return [self.digest(entry), name].concat();
            }
            Template::Ng => ("", vec![]),
            Template::NgV2 => ("ima:", vec![]),
            Template::Sig => ("", field(b"\x03\x02\x04 a signature")),
            Template::Buf => ("", field(b"a buffer")),
        };
        let label = format!("{kind}{}:\0", self.hash);
        let digest = field(&[label.as_bytes(), &self.digest(entry)].concat());
        [digest, field(&[&entry.name[..], b"\0"].concat()), last].concat()
    }
}

fn field(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}
