//! Approves what one machine booted, and says what that leaves open.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use shardkeep_protocol::{
    attest::{
        Binds, FIRMWARE_PCRS, IMA_PCR, Measurements, PcrValue, Profile,
        image::{
            ADD_ON_PCRS, BOOT_PCR, EMPTY_PCRS, IMAGE_PCR, MARK_PCR, MODEL_PCRS, is_image_profile,
        },
    },
    wire::ProfileReport,
};

use super::{Command, allow_list, source};
use crate::cli::{
    operator::{evidence::read_digests, pcrs, pick, profiles},
    output,
};

/// Reads one number of `--empty`.
pub fn emptiable(typed: &str) -> Result<u8, &'static str> {
    let pcr = typed.trim().parse().ok();
    pcr.filter(|pcr| matches!(pcr, 8 | 9 | 11..=15))
        .ok_or("only PCRs 8, 9 and 11 to 15 can be demanded empty")
}

pub async fn run(command: &Command, json: bool) -> Result<()> {
    let name = command.name.as_deref().context("give --name")?;
    let listed = read_digests(&command.allow_list)?;
    let operator = command.operator_folder.connect().await?;
    let others = operator.profiles().await?;
    let (shown, machine) = match (&command.node, &command.values) {
        (Some(typed), _) => {
            let node = pick(operator.members().await?, typed)?.id;
            let mut wanted = [&command.pcrs[..], &command.empty].concat();
            wanted.extend(command.ima.then_some(IMA_PCR));
            wanted.retain(|&pcr| pcr <= MARK_PCR);
            let machine = source::inspect(&operator, node, &wanted, &others).await?;
            let shown = source::shown_by(&machine, command.expect.as_deref())?;
            (shown, Some(machine))
        }
        (None, Some(path)) => (source::listed_in(path)?, None),
        (None, None) => bail!("give a node, --values or --image"),
    };
    // A new profile must not be laxer by accident than the one that it follows. With no node to
    // tell which that is, it may be any. A changed image can be nearest to any profile too.
    let nearest = machine.as_ref().map(|machine| machine.refusal.nearest());
    let mut before = others.clone();
    before.retain(|other| {
        profiles::binds(other).is_image() || nearest.is_none_or(|name| name == Some(&other.name))
    });
    let is_approved_image = others.iter().any(|other| has_image_of(other, &shown));
    if is_approved_image && command.pcrs.is_empty() {
        before.retain(|other| profiles::binds(other).is_image());
    }

    let ima = allow_list::choose(command, machine.as_ref(), &listed, &before)?;
    ensure!(
        ima.is_none() || !command.pcrs.is_empty() || before.iter().any(|p| p.files.is_some()),
        "IMA proves nothing unless the profile fixes the kernel's IMA policy; give --pcrs, with \
         those that cover the initrd and the command line, such as 8 and 9 under GRUB"
    );
    let fixed = choose(command, &shown, &before, is_approved_image)?;
    ensure!(
        is_approved_image || !is_image_profile(&fixed),
        "a profile of these PCRs would count as binding the daemon, and no approved image has these \
         values; use `shardkeep approve --image FILE`, or leave PCR {MARK_PCR} out"
    );
    let mut profile = Profile::new(name, shown.bank, fixed)?;
    profile.ima = ima;
    if let Some((list, machine)) = profile.ima.as_ref().zip(machine.as_ref()) {
        allow_list::try_on(command, list, machine)?;
    }
    operator.approve(profile.clone()).await?;
    warn_of_gaps(command, &profile, &shown, &others);
    profiles::warn_of_overlaps_with(&profile, &others);
    report(&profile, json)
}

/// Whether `other` is an image's profile, and `shown` a boot of that image with nothing added.
fn has_image_of(other: &ProfileReport, shown: &Measurements) -> bool {
    let is_same = |pcr| shown.pcrs.get(pcr) == other.pcrs.get(pcr);
    profiles::binds(other).is_image()
        && other.bank == shown.bank
        && [BOOT_PCR, IMAGE_PCR].iter().all(is_same)
        && !EMPTY_PCRS.iter().any(|&pcr| pcrs::is_filled(shown, pcr))
}

/// The PCRs that the profile fixes, with their values.
fn choose(
    command: &Command,
    shown: &Measurements,
    before: &[ProfileReport],
    is_approved_image: bool,
) -> Result<BTreeMap<u8, PcrValue>> {
    let mut wanted = BTreeSet::from_iter(command.pcrs.iter().copied());
    let mut empty = BTreeSet::from_iter(command.empty.iter().copied());
    if wanted.is_empty() && is_approved_image {
        wanted.extend(MODEL_PCRS.into_iter().chain([BOOT_PCR, IMAGE_PCR]));
        empty.extend(EMPTY_PCRS);
    } else if wanted.is_empty() {
        wanted.extend(FIRMWARE_PCRS);
        for (pcr, value) in before.iter().flat_map(|other| inherited(other, shown)) {
            // A file of values leaves out the PCRs that are empty.
            match value.is_zero() && !shown.pcrs.contains_key(&pcr) {
                true => empty.insert(pcr),
                false => wanted.insert(pcr),
            };
        }
        wanted.retain(|&pcr| !command.portable || pcrs::variation(pcr).is_none());
    }
    let mut fixed = BTreeMap::new();
    for &pcr in &empty {
        ensure!(
            !pcrs::is_filled(shown, pcr),
            "PCR {pcr} is not empty in that boot, so the profile would not admit it; leave it out of --empty"
        );
        fixed.insert(pcr, PcrValue::empty(shown.bank));
    }
    for &pcr in wanted.difference(&empty) {
        let value = shown.pcrs.get(&pcr).with_context(|| {
            let or_empty = match emptiable(&pcr.to_string()) {
                Ok(_) => format!(", or demand that it is empty with --empty {pcr}"),
                Err(_) => String::new(),
            };
            format!(
                "PCR {pcr} is not among the machine's measurements; choose others with --pcrs{or_empty}"
            )
        })?;
        fixed.insert(pcr, value.clone());
    }
    Ok(fixed)
}

/// What a profile hands down to the one that follows it. An image's hands down only what rules out
/// another command line, and only to a machine that booted a unified kernel image.
fn inherited<'a>(
    other: &'a ProfileReport,
    shown: &Measurements,
) -> impl Iterator<Item = (u8, &'a PcrValue)> {
    let (is_image, has_stub) = (
        profiles::binds(other).is_image(),
        pcrs::is_filled(shown, IMAGE_PCR),
    );
    let all = other.pcrs.iter().map(|(&pcr, value)| (pcr, value));
    all.filter(move |&(pcr, _)| !is_image || has_stub && ADD_ON_PCRS.contains(&pcr))
}

fn warn_of_gaps(
    command: &Command,
    profile: &Profile,
    shown: &Measurements,
    others: &[ProfileReport],
) {
    let fixes = |pcr: &u8| profile.pcrs().contains_key(pcr);
    let binds = Binds::of(profile.pcrs(), profile.ima.is_some());
    if command.values.is_some() && !binds.is_image() {
        let is_meant = |pcr| command.portable && pcrs::variation(pcr).is_some();
        let dropped = shown.pcrs.keys().copied().filter(|pcr| !fixes(pcr));
        let dropped = Vec::from_iter(dropped.filter(|&pcr| !is_meant(pcr)));
        if !dropped.is_empty() {
            output::warn(format!(
                "the profile leaves out {} of that file, so a machine is admitted with any value there; --pcrs chooses which to fix",
                pcrs::described(&dropped)
            ));
        }
    }
    if command.pcrs.is_empty() && [1, 5].iter().any(fixes) {
        output::warn(
            "the profile fixes PCRs 1 and 5, which differ between machines and can change between \
             boots, so it may admit only this machine, for now; --portable leaves them out",
        );
    }
    match binds {
        Binds::Nothing => output::warn(profiles::binds_nothing(&profile.name)),
        Binds::DaemonOnAnyFirmware => output::warn(profiles::any_firmware(&profile.name)),
        Binds::BootChain if pcrs::is_filled(shown, IMAGE_PCR) => output::warn(
            "the profile binds only the boot chain; for an appliance, withdraw it and use \
             `shardkeep approve --image FILE --like NODE`, which binds the daemon",
        ),
        _ => {}
    }
    if profile.ima.is_none() {
        return;
    }
    output::warn(
        "under ima_policy=tcb, kernels before 6.14 do not measure what runs from tmpfs, such as \
         /tmp, /run or /dev/shm; on those, use an IMA policy that does",
    );
    for other in others.iter().filter(|other| other.bank == profile.bank()) {
        let is_met = |(pcr, value)| shown.pcrs.get(pcr) == Some(value);
        if other.files.is_none() && other.pcrs.iter().all(is_met) {
            output::warn(format!(
                "the profile {:?} admits the same boot without checking IMA, until you withdraw it",
                other.name
            ));
        }
    }
}

fn report(profile: &Profile, json: bool) -> Result<()> {
    let files = profile.ima.as_ref().map(|list| list.digests().count());
    let binds = Binds::of(profile.pcrs(), files.is_some());
    let report = json!({
        "name": profile.name,
        "bank": profile.bank(),
        "pcrs": profile.pcrs(),
        "files": files,
        "binds": binds,
    });
    let files = files.map_or(String::new(), |count| {
        format!(" with {}", output::counted(count as u64, "file"))
    });
    let pcrs = pcrs::numbers(profile.pcrs());
    let text = format!(
        "approved PCRs {pcrs}{files} (binds: {binds}); nodes that match it join at their next attempt"
    );
    output::either(json, &report, text)
}
