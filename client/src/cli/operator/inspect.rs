//! `shardkeep inspect`: how a refused machine differs from the nearest profile, and what that means.

use anyhow::Result;
use serde_json::json;
use shardkeep_protocol::{
    attest::{
        MeasuredFile, Measurements, PcrValue, Profile,
        image::{ADD_ON_PCRS, BOOT_PCR, IMAGE_PCR, MODEL_PCRS, is_image_profile},
    },
    id::NodeId,
    text,
    wire::Inspection,
};

use super::{evidence, pcrs};
use crate::cli::output;

pub fn show(node: NodeId, machine: &Inspection, json: bool) -> Result<()> {
    let (nearest, shown) = (machine.nearest.as_ref(), machine.refusal.measurements());
    let differing: Vec<(u8, Option<&PcrValue>, &PcrValue)> = nearest
        .iter()
        .flat_map(|profile| profile.pcrs())
        .map(|(pcr, approved)| (*pcr, shown.and_then(|all| all.pcrs.get(pcr)), approved))
        .filter(|(_, shown, approved)| *shown != Some(approved))
        .collect();
    let inventory = machine.inventory.as_ref().map(Result::as_ref);
    let (fault, inventory) = (
        inventory.and_then(Result::err),
        inventory.and_then(Result::ok),
    );
    let unlisted: Vec<&MeasuredFile> = match (inventory, nearest.and_then(|p| p.ima.as_ref())) {
        (Some(all), Some(allowed)) => all.unlisted(allowed).collect(),
        (all, _) => all.iter().flat_map(|all| &all.files).collect(),
    };
    let violations = inventory.iter().flat_map(|all| &all.violations);
    let violations: Vec<_> = violations.map(|name| text::escape(name)).collect();
    let reason = text::line(&machine.refusal.to_string());
    let numbers = Vec::from_iter(differing.iter().map(|(pcr, ..)| *pcr));
    let advice = shown.and_then(|shown| advice(node, shown, nearest, &numbers));
    if json {
        let pcr = |(pcr, shown, approved): &(u8, _, _)| json!({ "pcr": pcr, "shown": shown, "approved": approved });
        return output::json(&json!({
            "node": node,
            "reason": reason,
            "fingerprint": machine.fingerprint(),
            "measurements": shown,
            "nearest": nearest.map(|profile| &profile.name),
            "differing": differing.iter().map(pcr).collect::<Vec<_>>(),
            "expected": Vec::from_iter(numbers.into_iter().filter_map(pcrs::variation)),
            "advice": advice,
            "measured": inventory.map(|all| all.files.len()),
            "unlisted": unlisted.into_iter().map(evidence::file_json).collect::<Vec<_>>(),
            "violations": violations,
        }));
    }
    output::line(format!("{node} was refused: {reason}"))?;
    output::line(format!("fingerprint {}", machine.fingerprint()))?;
    for (pcr, shown, approved) in differing {
        let (purpose, shown) = (
            pcrs::purpose(pcr),
            shown.map_or("-".into(), PcrValue::to_string),
        );
        output::line(format!(
            "PCR {pcr} ({purpose})\n  shown     {shown}\n  approved  {approved}"
        ))?;
        if let Some(variation) = pcrs::variation(pcr) {
            let (between, why) = (variation.between.join(" and "), variation.why);
            output::line(format!("  expected to differ between {between}: {why}"))?;
        }
    }
    if let Some(shown) = shown.filter(|_| nearest.is_none()) {
        for (pcr, value) in &shown.pcrs {
            output::line(format!("{} {pcr} {value}", shown.bank))?;
        }
    }
    if let Some(advice) = advice {
        output::line(advice)?;
    }
    if let Some(fault) = fault {
        output::line(format!("IMA: {}", text::line(&fault.to_string())))?;
    }
    if let Some(inventory) = inventory {
        let files = output::counted(inventory.files.len() as u64, "file");
        output::line(format!("IMA: {files} measured"))?;
    }
    for file in unlisted {
        output::line(format!("  not allowed  {}", evidence::file_line(file)))?;
    }
    violations
        .iter()
        .try_for_each(|name| output::line(format!("  violation    {name}")))
}

/// What the `differing` PCRs mean together, where that is more than each says alone.
fn advice(
    node: NodeId,
    shown: &Measurements,
    nearest: Option<&Profile>,
    differing: &[u8],
) -> Option<String> {
    let id = node.short();
    let approve_image = format!("`shardkeep approve --image FILE --like {id}`");
    let only = |test: fn(&u8) -> bool| !differing.is_empty() && differing.iter().all(test);
    let is_near_image = nearest.is_some_and(|profile| is_image_profile(profile.pcrs()));
    let has_its_parts = is_near_image && !differing.contains(&IMAGE_PCR);
    Some(if only(|&pcr| pcrs::variation(pcr).is_some()) {
        format!(
            "All of these differences are expected. `shardkeep approve {id} --name NAME --portable` makes a profile without them."
        )
    } else if has_its_parts && ADD_ON_PCRS.iter().any(|pcr| differing.contains(pcr)) {
        format!("Do not approve this: {}.", pcrs::ADD_ONS)
    } else if has_its_parts && differing.contains(&BOOT_PCR) {
        format!(
            "It has an approved image's parts, started in another way. If it is of another model, or Secure Boot was switched, {approve_image} admits it. If that fails, {}.",
            pcrs::NOT_STARTED_DIRECTLY
        )
    } else if has_its_parts && only(|pcr| MODEL_PCRS.contains(pcr)) {
        format!(
            "It booted an approved image on another model or firmware. If you trust that firmware, `shardkeep approve {id} --name NAME` admits it and still binds the daemon."
        )
    } else if pcrs::is_filled(shown, IMAGE_PCR) && (nearest.is_none() || !differing.is_empty()) {
        format!(
            "It booted a unified kernel image. If that is an appliance image that you built, {approve_image} admits it."
        )
    } else {
        return None;
    })
}
