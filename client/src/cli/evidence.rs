//! `shardkeep evidence`: the TTP's own checks, run offline on files from a machine.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use shardkeep_protocol::attest::{
    Bank, Certificate, MAX_EVENT_LOG, Measurements, PcrValue, PublicKey, Quote, Refusal, Replay,
    Trust,
};
use shardkeep_protocol::time::Timestamp;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print the PCR values that a firmware event log leads to, as lines of BANK INDEX HEX
    #[command(
        after_help = "Example:\n  shardkeep evidence replay /sys/kernel/security/tpm0/binary_bios_measurements"
    )]
    Replay(ReplayArgs),
    /// Check a TPM quote's signature, nonce and PCR values
    #[command(
        after_help = "Example:\n  shardkeep evidence quote --ak ak.pem --attest quote.msg --signature quote.sig \\\n      --nonce nonce.bin --pcrs pcrs.txt"
    )]
    Quote(QuoteArgs),
    /// Check that an EK certificate chains to a vendor's root, and print its node id
    #[command(after_help = "Example:\n  shardkeep evidence ek ek.der --roots vendors/")]
    Ek(EkArgs),
}

#[derive(Debug, Args)]
pub struct ReplayArgs {
    /// The binary event log
    log: PathBuf,
    /// Fail unless the log leads to these values (lines of BANK INDEX HEX)
    #[arg(long, value_name = "FILE")]
    pcrs: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct QuoteArgs {
    /// The attestation key's public half
    #[arg(long, value_name = "PEM")]
    ak: PathBuf,
    /// What the TPM signed (a TPMS_ATTEST)
    #[arg(long, value_name = "FILE")]
    attest: PathBuf,
    /// The signature (a TPMT_SIGNATURE)
    #[arg(long, value_name = "FILE")]
    signature: PathBuf,
    /// The bytes that the quote must carry as its extra data
    #[arg(long, value_name = "FILE")]
    nonce: PathBuf,
    /// The value of every quoted PCR (lines of BANK INDEX HEX)
    #[arg(long, value_name = "FILE")]
    pcrs: PathBuf,
    /// Accept a SHA-1 bank or signature
    #[arg(long)]
    allow_sha1: bool,
}

#[derive(Debug, Args)]
pub struct EkArgs {
    /// The certificate, as PEM or DER; any that follow it in the file are intermediates
    #[arg(value_name = "CERT")]
    certificate: PathBuf,
    /// The folder of trusted CA certificates, searched recursively
    #[arg(long, value_name = "DIR")]
    roots: PathBuf,
    /// Accept certificates signed with SHA-1
    #[arg(long)]
    allow_sha1: bool,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Replay(args) => replay(&args),
        Command::Quote(args) => quote(&args),
        Command::Ek(args) => ek(&args),
    }
}

fn replay(args: &ReplayArgs) -> Result<()> {
    let replay = parse(&args.log, Replay::of)?;
    let mut out = io::stdout().lock();
    for Measurements { bank, pcrs } in replay.banks() {
        for (pcr, value) in pcrs {
            writeln!(out, "{bank} {pcr} {value}")?;
        }
    }
    let expected = args.pcrs.as_deref().map(read_pcrs).transpose()?;
    for measurements in expected.unwrap_or_default() {
        let pcrs = replay.mismatches(&measurements);
        ensure!(pcrs.is_empty(), Refusal::LogMismatch { measurements, pcrs });
    }
    Ok(())
}

fn quote(args: &QuoteArgs) -> Result<()> {
    let ak = parse(&args.ak, PublicKey::parse)?;
    let (attest, signature) = (read(&args.attest)?, read(&args.signature)?);
    let (nonce, pcrs) = (read(&args.nonce)?, read_pcrs(&args.pcrs)?);
    let quote = Quote::verify(&ak, &attest, &signature, args.allow_sha1).map_err(explain)?;
    quote.check_nonce(&nonce)?;
    quote.check_pcrs(&pcrs)?;
    Ok(writeln!(io::stdout(), "the quote is valid")?)
}

fn ek(args: &EkArgs) -> Result<()> {
    let chain = parse(&args.certificate, Certificate::parse_all)?;
    let (certificate, intermediates) = chain.split_first().context("there is no certificate")?;
    let trust = Trust {
        allow_sha1: args.allow_sha1,
        ..Trust::load_roots(&args.roots)?
    };
    ensure!(
        !trust.roots.is_empty(),
        "there are no certificates under {:?}",
        args.roots
    );
    trust
        .check_chain(certificate, intermediates, Timestamp::now())
        .map_err(explain)?;
    let id = certificate.public_key()?.node_id();
    Ok(writeln!(
        io::stdout(),
        "the certificate chains to a trusted root; its node id is {id}"
    )?)
}

fn explain(refusal: Refusal) -> anyhow::Error {
    match refusal {
        Refusal::Sha1 { .. } => anyhow!("{refusal}; --allow-sha1 accepts it"),
        _ => refusal.into(),
    }
}

pub(super) fn read_pcrs(path: &Path) -> Result<Vec<Measurements>> {
    let text = shardkeep_protocol::text::decode(&read(path)?)
        .with_context(|| format!("{path:?} is not UTF-8 text"))?;
    let banks = parse_pcrs(&text).with_context(|| format!("cannot use {path:?}"))?;
    Ok(banks.into_values().collect())
}

fn parse_pcrs(text: &str) -> Result<BTreeMap<Bank, Measurements>> {
    let mut banks = BTreeMap::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        if line.trim().is_empty() {
            continue;
        }
        let (bank, pcr, value) = parse_pcr(line).with_context(|| format!("line {number}"))?;
        let measurements = banks.entry(bank).or_insert_with(|| Measurements::new(bank));
        if measurements.pcrs.insert(pcr, value).is_some() {
            bail!("line {number}: {bank} PCR {pcr} is listed twice");
        }
    }
    ensure!(!banks.is_empty(), "it lists no PCRs");
    Ok(banks)
}

fn parse_pcr(line: &str) -> Result<(Bank, u8, PcrValue)> {
    let [bank, pcr, value] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("expected BANK INDEX HEX, such as: sha256 7 ab12...");
    };
    let bank: Bank = bank.parse().map_err(anyhow::Error::msg)?;
    let pcr = pcr
        .parse()
        .ok()
        .context("the index is not a PCR's number")?;
    let value = hex::decode(value)
        .ok()
        .filter(|value| value.len() == bank.size());
    let value = value
        .with_context(|| format!("a {bank} value has {} hexadecimal digits", 2 * bank.size()))?;
    Ok((bank, pcr, PcrValue(value)))
}

fn parse<T>(path: &Path, parser: impl FnOnce(&[u8]) -> Result<T, Refusal>) -> Result<T> {
    parser(&read(path)?).with_context(|| format!("cannot use {path:?}"))
}

/// No piece of evidence is larger than an event log.
fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_EVENT_LOG as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {path:?}"))?;
    ensure!(
        bytes.len() <= MAX_EVENT_LOG,
        "{path:?} is larger than 1 MiB"
    );
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pcr_list_may_have_a_byte_order_mark_crlf_and_capitals() {
        let text = format!("\u{feff}SHA1  7 {}\r\n\r\n", "AB".repeat(20));
        assert_eq!(
            parse_pcrs(&text).unwrap()[&Bank::Sha1].pcrs[&7],
            PcrValue(vec![0xab; 20])
        );
    }

    #[test]
    fn bad_pcr_list_is_refused_with_its_line() {
        let good = format!("sha1 7 {}\n", "ab".repeat(20));
        for (second, why) in [
            (good.as_str(), "listed twice"),
            ("sha1 8", "BANK INDEX HEX"),
            ("md5 8 ab", "a bank is"),
            ("sha1 -1 ab", "number"),
            ("sha1 8 ab", "40 hexadecimal digits"),
        ] {
            let error = format!("{:#}", parse_pcrs(&format!("{good}{second}")).unwrap_err());
            assert!(
                error.starts_with("line 2") && error.contains(why),
                "{error}"
            );
        }
    }
}
