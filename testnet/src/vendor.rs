//! A TPM vendor for one testnet: a CA of its own, and TPMs whose EKs that CA has certified.
//!
//! swtpm's tools split their options at commas, so they are run inside the vendor's folder and
//! only ever see plain relative names.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use shardkeep_protocol::attest::Bank;
use tempfile::TempDir;

use crate::swtpm::{INTERMEDIATE, STATE, Swtpm};

const SETUP_CONFIG: &str = "\
create_certs_tool = swtpm_localca
create_certs_tool_config = ca.conf
create_certs_tool_options = ca.options
";
const CA_CONFIG: &str = "\
statedir = .
signingkey = ./issuer-key.pem
issuercert = ./issuer.pem
certserial = ./serial
";

#[derive(Clone, Debug)]
pub struct Vendor {
    dir: PathBuf,
}

impl Vendor {
    /// Opens the vendor in `dir`, and makes its CA if there is none yet.
    pub fn open(dir: &Path) -> Result<Vendor> {
        let vendor = Vendor {
            dir: std::path::absolute(dir)?,
        };
        if !vendor.roots().join("root.pem").exists() {
            vendor
                .make_ca()
                .with_context(|| format!("cannot make a TPM vendor's CA in {dir:?}"))?;
        }
        Ok(vendor)
    }

    /// The folder with the root certificate, for a TTP to trust.
    pub fn roots(&self) -> PathBuf {
        self.dir.join("roots")
    }

    /// Makes a TPM in `dir`, with a SHA-256 bank. One that is already there is kept.
    pub fn manufacture(&self, dir: &Path) -> Result<Swtpm> {
        self.manufacture_with(dir, &[Bank::Sha256])
    }

    /// Makes a TPM with these PCR banks, and certified RSA-2048 and P-384 endorsement keys.
    pub fn manufacture_with(&self, dir: &Path, banks: &[Bank]) -> Result<Swtpm> {
        if !dir.join(STATE).exists() {
            let install = |made: TempDir| {
                fs::create_dir_all(dir)?;
                fs::copy(self.dir.join("issuer.pem"), dir.join(INTERMEDIATE))?;
                fs::copy(made.path().join(STATE), dir.join("unfinished"))?;
                fs::rename(dir.join("unfinished"), dir.join(STATE))
            };
            install(self.run_setup(banks)?)
                .with_context(|| format!("cannot put a TPM in {dir:?}"))?;
        }
        Swtpm::at(dir)
    }

    fn make_ca(&self) -> Result<()> {
        fs::create_dir_all(self.roots())?;
        fs::write(self.dir.join("setup.conf"), SETUP_CONFIG)?;
        fs::write(self.dir.join("ca.conf"), CA_CONFIG)?;
        fs::write(self.dir.join("ca.options"), "")?;
        // swtpm_localca makes its keys when it is first asked for a certificate.
        self.run_setup(&[Bank::Sha256])?;
        fs::copy(
            self.dir.join("swtpm-localca-rootca-cert.pem"),
            self.roots().join("root.pem"),
        )?;
        Ok(())
    }

    fn run_setup(&self, banks: &[Bank]) -> Result<TempDir> {
        let state = TempDir::with_prefix_in("tpm-", &self.dir)?;
        let banks: Vec<_> = banks.iter().map(Bank::to_string).collect();
        let output = Command::new("swtpm_setup")
            .current_dir(&self.dir)
            .args(["--tpm2", "--create-ek-cert", "--config", "setup.conf"])
            .args(["--pcr-banks", &banks.join(",")])
            .arg("--tpm-state")
            .arg(state.path().strip_prefix(&self.dir)?)
            .stdin(Stdio::null())
            .output()
            .context("cannot run swtpm_setup; install the packages swtpm and swtpm-tools")?;
        ensure!(
            output.status.success(),
            "swtpm_setup failed: {}{}",
            String::from_utf8_lossy(&output.stdout),
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(state)
    }
}
