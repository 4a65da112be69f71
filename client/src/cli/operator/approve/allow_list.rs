//! The files that a new profile lets the kernel measure.

use anyhow::{Context, Result, bail};
use shardkeep_protocol::{
    attest::{AllowList, Bank, ImaFault, Inventory},
    text,
    wire::{Inspection, ProfileReport},
};

use super::Command;
use crate::cli::output;

/// `None` if the profile is not to check IMA. `listed` is from the files of `--allow-list`.
pub fn choose(
    command: &Command,
    machine: Option<&Inspection>,
    listed: &[(Bank, Vec<u8>)],
    before: &[ProfileReport],
) -> Result<Option<AllowList>> {
    if !command.ima && !command.inherit && listed.is_empty() {
        return match before.iter().find(|other| other.files.is_some()) {
            Some(other) if !command.no_ima => bail!(
                "the profile {:?} checks IMA and this one would not; add --ima, --inherit or --allow-list, or else --no-ima",
                other.name
            ),
            _ => Ok(None),
        };
    }
    let mut digests: Vec<_> = listed.iter().map(|(hash, d)| (*hash, &d[..])).collect();
    if command.ima {
        let files = &measured(machine)?.files;
        digests.extend(files.iter().map(|file| (file.hash, &file.digest[..])));
    }
    if command.inherit {
        let list = machine.and_then(|machine| machine.nearest.as_ref()?.ima.as_ref());
        let list = list.context("the node's nearest profile has no allow-list to inherit")?;
        digests.extend(list.digests());
    }
    Ok(Some(AllowList::new(digests, command.allow_violations)?))
}

/// Says so if `list` would not admit the machine from which the profile is made.
pub fn try_on(command: &Command, list: &AllowList, machine: &Inspection) -> Result<()> {
    let inventory = machine.inventory.as_ref().map(Result::as_ref);
    match inventory.map(|all| all.map_err(ImaFault::clone)?.check(list)) {
        Some(Err(fault @ ImaFault::Violations(_))) if command.ima => {
            bail!("{}; --allow-violations accepts them", line(&fault))
        }
        Some(Err(fault)) => output::warn(format!("that node stays refused: {}", line(&fault))),
        _ => {}
    }
    Ok(())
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

fn line(fault: &ImaFault) -> String {
    text::line(&fault.to_string())
}
