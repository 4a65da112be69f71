//! `shardkeep evidence`: the TTP's own checks, run offline on files from a machine.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use shardkeep_protocol::attest::{
    self, AllowList, Bank, Certificate, IMA_PCR, ImaFault, Inventory, ListError, MAX_EVENT_LOG,
    MAX_IMA_LOG, MeasuredFile, Measurements, PublicKey, Quote, Refusal, Replay, Trust,
};
use shardkeep_protocol::{file, text, time::Timestamp};

use crate::cli::output;

/// The longest allow-list, with long names and in UTF-16.
const MAX_LIST_FILE: usize = 32 << 20;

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
    /// Check a kernel's IMA log against PCR values, and print its files as an allow-list
    #[command(
        after_help = "Example:\n  shardkeep evidence ima /sys/kernel/security/ima/binary_runtime_measurements \\\n      --pcrs pcrs.txt --allow-list image.sha256"
    )]
    Ima(ImaArgs),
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

#[derive(Debug, Args)]
pub struct ImaArgs {
    /// The binary IMA log, copied after the PCRs were read
    log: PathBuf,
    /// The values of PCRs 0 to 10 (lines of BANK INDEX HEX)
    #[arg(long, value_name = "FILE")]
    pcrs: PathBuf,
    /// Fail unless every file is in this output of sha256sum; repeat it for more
    #[arg(long, value_name = "FILE")]
    allow_list: Vec<PathBuf>,
    /// Accept violations, each of which hides what one file held
    #[arg(long, requires = "allow_list")]
    allow_violations: bool,
    /// Accept SHA-1 in the bank, the entries' hashes or the files' digests
    #[arg(long)]
    allow_sha1: bool,
}

pub fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Replay(args) => replay(&args, json),
        Command::Quote(args) => quote(&args, json),
        Command::Ek(args) => ek(&args, json),
        Command::Ima(args) => ima(&args, json),
    }
}

fn replay(args: &ReplayArgs, json: bool) -> Result<()> {
    let replay = parse(&args.log, Replay::of)?;
    if json {
        output::json(&json!({ "banks": replay.banks().collect::<Vec<_>>() }))?;
    } else {
        for Measurements { bank, pcrs } in replay.banks() {
            for (pcr, value) in pcrs {
                output::line(format!("{bank} {pcr} {value}"))?;
            }
        }
    }
    let expected = args.pcrs.as_deref().map(read_pcrs).transpose()?;
    for measurements in expected.unwrap_or_default() {
        let pcrs = replay.mismatches(&measurements);
        ensure!(pcrs.is_empty(), Refusal::LogMismatch { measurements, pcrs });
    }
    Ok(())
}

fn quote(args: &QuoteArgs, json: bool) -> Result<()> {
    let ak = parse(&args.ak, PublicKey::parse)?;
    let (attest, signature) = (read(&args.attest)?, read(&args.signature)?);
    let (nonce, pcrs) = (read(&args.nonce)?, read_pcrs(&args.pcrs)?);
    let quote = Quote::verify(&ak, &attest, &signature, args.allow_sha1).map_err(explain)?;
    quote.check_nonce(&nonce)?;
    quote.check_pcrs(&pcrs)?;
    output::either(json, &json!({ "banks": pcrs }), "the quote is valid")
}

fn ek(args: &EkArgs, json: bool) -> Result<()> {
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
    let text = format!("the certificate chains to a trusted root; its node id is {id}");
    output::either(json, &json!({ "id": id }), text)
}

fn ima(args: &ImaArgs, json: bool) -> Result<()> {
    let (quoted, listed) = (read_pcrs(&args.pcrs)?, read_digests(&args.allow_list)?);
    let shown = quoted.iter().find(|all| all.pcrs.contains_key(&IMA_PCR));
    let shown = shown.with_context(|| format!("{:?} does not give PCR 10", args.pcrs))?;
    let explain = |fault| match fault {
        ImaFault::NoLog => anyhow!("{:?} is empty", args.log),
        ImaFault::Sha1 => anyhow!("{fault}, or accept it with --allow-sha1"),
        ImaFault::Violations(_) => anyhow!("{fault}; --allow-violations accepts them"),
        _ => fault.into(),
    };
    let log = read_past(&args.log, MAX_IMA_LOG)?;
    let inventory = Inventory::of(&log, &quoted, shown.bank, args.allow_sha1).map_err(explain)?;
    let violations = inventory.violations.iter().map(|name| text::escape(name));
    if json {
        output::json(&json!({
            "files": inventory.files.iter().map(file_json).collect::<Vec<_>>(),
            "violations": violations.collect::<Vec<_>>(),
        }))?;
    } else {
        let violations = violations.map(|name| format!("# violation: {name}"));
        let mut lines = inventory.files.iter().map(file_line).chain(violations);
        lines.try_for_each(output::line)?;
    }
    if !listed.is_empty() {
        let digests = listed.iter().map(|(hash, digest)| (*hash, &digest[..]));
        let allowed = AllowList::new(digests, args.allow_violations)?;
        inventory.check(&allowed).map_err(explain)?;
    }
    Ok(())
}

/// A line of an allow-list.
pub(super) fn file_line(file: &MeasuredFile) -> String {
    format!(
        "{}  {}",
        hex::encode(&file.digest),
        text::escape(&file.name)
    )
}

pub(super) fn file_json(file: &MeasuredFile) -> Value {
    let (digest, name) = (hex::encode(&file.digest), text::escape(&file.name));
    json!({ "hash": file.hash, "digest": digest, "name": name })
}

fn explain(refusal: Refusal) -> anyhow::Error {
    match refusal {
        Refusal::Sha1 { .. } => anyhow!("{refusal}; --allow-sha1 accepts it"),
        _ => refusal.into(),
    }
}

pub(super) fn read_pcrs(path: &Path) -> Result<Vec<Measurements>> {
    read_list(path, attest::parse_pcrs)
}

pub(super) fn read_digests(paths: &[PathBuf]) -> Result<Vec<(Bank, Vec<u8>)>> {
    let lists = paths
        .iter()
        .map(|path| read_list(path, attest::parse_digests));
    Ok(lists.collect::<Result<Vec<_>>>()?.concat())
}

fn read_list<T>(path: &Path, parser: fn(&str) -> Result<T, ListError>) -> Result<T> {
    let bytes = read_within(path, MAX_LIST_FILE)?;
    // Only names and comments can be in another encoding, and neither is used.
    let text =
        text::decode(&bytes).or_else(|| text::decode(String::from_utf8_lossy(&bytes).as_bytes()));
    let text = text.with_context(|| format!("{path:?} is not text; save it as UTF-8"))?;
    parser(&text).with_context(|| format!("cannot use {path:?}"))
}

fn parse<T>(path: &Path, parser: impl FnOnce(&[u8]) -> Result<T, Refusal>) -> Result<T> {
    parser(&read(path)?).with_context(|| format!("cannot use {path:?}"))
}

/// No piece of a boot's evidence is larger than an event log.
fn read(path: &Path) -> Result<Vec<u8>> {
    read_within(path, MAX_EVENT_LOG)
}

fn read_within(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let bytes = read_past(path, limit)?;
    let most = ByteSize(limit as u64);
    ensure!(bytes.len() <= limit, "{path:?} is larger than {most}");
    Ok(bytes)
}

/// Reads at most one byte past `limit`.
fn read_past(path: &Path, limit: usize) -> Result<Vec<u8>> {
    file::read_past(path, limit).with_context(|| format!("cannot read {path:?}"))
}
