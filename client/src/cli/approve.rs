//! `shardkeep approve`: makes a profile from a refused machine or from files, and orders it.

use std::{
    collections::BTreeSet,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgGroup, Args};
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{AllowList, Bank, FIRMWARE_PCRS, IMA_PCR, ImaFault, Inventory, Measurements, Profile},
    id::NodeId,
    text,
    wire::{Inspection, ProfileReport},
};

use super::{
    evidence::{read_digests, read_pcrs},
    operator::{Office, pick},
    output,
};

/// What a slow TPM adds to the pause between a refused node's attempts.
const NEXT_ATTEMPT: Duration = Duration::from_secs(20);

#[derive(Args)]
#[command(
    group = ArgGroup::new("files").multiple(true),
    after_help = "Examples:
  shardkeep approve 3fa9c1d2 --name debian-13 --operator mynet
  shardkeep approve 3fa9c1d2 --name debian-13-ima --pcrs 0,1,2,3,4,5,6,7,8,9 --ima --allow-list image.sha256 --operator mynet"
)]
pub struct Command {
    /// The node's id, or the start of it
    #[arg(required_unless_present = "values", conflicts_with = "values")]
    node: Option<String>,
    /// Take the values from this output of `evidence replay` instead; it can name any PCR
    #[arg(long, value_name = "FILE")]
    values: Option<PathBuf>,
    /// A name for the profile
    #[arg(long)]
    name: String,
    /// The PCRs that the profile fixes; by default 0 to 7, and any that the profile before it fixes
    #[arg(long, value_delimiter = ',')]
    pcrs: Vec<u8>,
    /// Refuse unless the node still shows this fingerprint, from `shardkeep inspect`
    #[arg(long, value_name = "FINGERPRINT", conflicts_with = "values")]
    expect: Option<String>,
    /// Check IMA, and allow the files that the node's kernel has measured
    #[arg(long, group = "files", conflicts_with = "values")]
    ima: bool,
    /// Check IMA, and allow the files in this output of sha256sum; repeat it for more
    #[arg(long, value_name = "FILE", group = "files")]
    allow_list: Vec<PathBuf>,
    /// Check IMA, and allow the files that the node's nearest profile allows
    #[arg(long, group = "files", conflicts_with = "values")]
    inherit: bool,
    /// Accept IMA violations, each of which hides what one file held
    #[arg(long, requires = "files")]
    allow_violations: bool,
    /// Do not check IMA, though the profile before this one does
    #[arg(long, conflicts_with = "files")]
    no_ima: bool,
    #[command(flatten)]
    office: Office,
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let listed = read_digests(&command.allow_list)?;
    let operator = command.office.connect().await?;
    let machine = match &command.node {
        Some(typed) => {
            let node = pick(operator.members().await?, typed)?.id;
            Some(command.inspect(&operator, node).await?)
        }
        None => None,
    };
    let shown = command.boot(machine.as_ref())?;
    if let Some((expected, machine)) = command.expect.as_ref().zip(machine.as_ref()) {
        ensure!(
            expected.trim() == machine.fingerprint(),
            "that node no longer shows what you inspected; inspect it again"
        );
    }
    // A new profile must not be laxer by accident than the one that it follows. With no node to
    // tell which that is, it may be any.
    let others = operator.profiles().await?;
    let nearest = machine
        .as_ref()
        .map(|m| m.nearest.as_ref().map(|p| &p.name));
    let mut before = others.clone();
    before.retain(|other| nearest.is_none_or(|nearest| nearest == Some(&other.name)));
    let ima = command.allowed(machine.as_ref(), &listed, &before)?;
    let pcrs = command.fixed(&before, ima.is_some())?;
    let mut profile = Profile::from_measurements(&command.name, &shown, &pcrs)?;
    profile.ima = ima;

    let inventory = machine.and_then(|machine| machine.inventory);
    let fault = profile
        .ima
        .as_ref()
        .zip(inventory)
        .and_then(|(list, inventory)| inventory.and_then(|inventory| inventory.check(list)).err());
    match &fault {
        Some(fault @ ImaFault::Violations(_)) if command.ima => {
            bail!("{}; --allow-violations accepts them", line(fault))
        }
        Some(fault) => output::warn(format!("that node stays refused: {}", line(fault))),
        None => {}
    }
    operator.approve(profile.clone()).await?;
    for other in others.iter().filter(|other| other.bank == profile.bank()) {
        let is_laxer = other.files.is_none() && profile.ima.is_some();
        let is_met = |(pcr, value)| shown.pcrs.get(pcr) == Some(value);
        if is_laxer && other.pcrs.iter().all(is_met) {
            output::warn(format!(
                "the profile {:?} admits the same boot without checking IMA, until you withdraw it",
                other.name
            ));
        }
    }
    let files = profile.ima.as_ref().map(|list| list.digests().count());
    let report = json!({
        "name": profile.name,
        "bank": profile.bank(),
        "pcrs": profile.pcrs(),
        "files": files,
    });
    let files = files.map_or(String::new(), |count| {
        format!(" with {}", output::counted(count as u64, "file"))
    });
    let pcrs: Vec<_> = profile.pcrs().keys().map(u8::to_string).collect();
    let pcrs = pcrs.join(",");
    let text =
        format!("approved PCRs {pcrs}{files}; nodes that match it join at their next attempt");
    output::either(json, &report, text)
}

fn line(fault: &ImaFault) -> String {
    text::line(&fault.to_string())
}

impl Command {
    /// A member is asked only for what the profiles need, so the attempt at which it was evicted may
    /// show too little. Its next one shows everything.
    async fn inspect(&self, operator: &Operator, node: NodeId) -> Result<Inspection> {
        let end = Instant::now() + 2 * operator.session().timers().offline + NEXT_ATTEMPT;
        loop {
            let machine = operator.inspect(node).await?;
            let is_enough = machine.refusal.measurements().is_none_or(|shown| {
                let has = |pcr| shown.pcrs.contains_key(pcr);
                has(&IMA_PCR) || !self.ima && self.pcrs.iter().all(has)
            });
            if is_enough || Instant::now() > end {
                return Ok(machine);
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    fn boot(&self, machine: Option<&Inspection>) -> Result<Measurements> {
        if let Some(path) = &self.values {
            let mut banks = read_pcrs(path)?.into_iter();
            let values = banks.find(|values| values.bank != Bank::Sha1);
            return values.context("the file has no SHA-2 values");
        }
        let shown = machine.and_then(|machine| machine.refusal.measurements());
        shown
            .cloned()
            .context("that node was refused before its measurements could be trusted")
    }

    fn fixed(&self, before: &[ProfileReport], checks_ima: bool) -> Result<Vec<u8>> {
        if !self.pcrs.is_empty() {
            return Ok(self.pcrs.clone());
        }
        ensure!(
            !checks_ima || before.iter().any(|other| other.files.is_some()),
            "IMA proves nothing unless the profile fixes the kernel's IMA policy; give --pcrs, with \
             those that cover the initrd and the command line, such as 8 and 9 under GRUB"
        );
        let inherited = before.iter().flat_map(|other| other.pcrs.keys().copied());
        let pcrs: BTreeSet<_> = FIRMWARE_PCRS.into_iter().chain(inherited).collect();
        Ok(pcrs.into_iter().collect())
    }

    fn allowed(
        &self,
        machine: Option<&Inspection>,
        listed: &[(Bank, Vec<u8>)],
        before: &[ProfileReport],
    ) -> Result<Option<AllowList>> {
        let nearest = machine.and_then(|machine| machine.nearest.as_ref());
        if !self.ima && !self.inherit && listed.is_empty() {
            return match before
                .iter()
                .find(|other| other.files.is_some() && !self.no_ima)
            {
                Some(other) => bail!(
                    "the profile {:?} checks IMA and this one would not; add --ima, --inherit or --allow-list, or else --no-ima",
                    other.name
                ),
                None => Ok(None),
            };
        }
        let mut digests: Vec<_> = listed.iter().map(|(hash, d)| (*hash, &d[..])).collect();
        if self.ima {
            let files = &measured(machine)?.files;
            digests.extend(files.iter().map(|file| (file.hash, &file.digest[..])));
        }
        if self.inherit {
            let list = nearest.and_then(|nearest| nearest.ima.as_ref());
            let list = list.context("the node's nearest profile has no allow-list to inherit")?;
            digests.extend(list.digests());
        }
        Ok(Some(AllowList::new(digests, self.allow_violations)?))
    }
}

fn measured(machine: Option<&Inspection>) -> Result<&Inventory> {
    match machine.and_then(|machine| machine.inventory.as_ref()) {
        Some(Ok(inventory)) => Ok(inventory),
        Some(Err(fault)) => bail!("that node's files cannot be approved: {}", line(fault)),
        None => bail!(
            "the TTP does not hold that node's IMA log; check that the node is running, or choose one that was refused earlier"
        ),
    }
}
