//! The operator's commands on who may join: `inspect`, `profile`, `node ban` and `node unban`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{MeasuredFile, PcrValue},
    id::NodeId,
    text,
    wire::{Inspection, ProfileReport},
};

use super::{
    approve, evidence,
    operator::{Office, pick},
    output,
};

#[derive(Subcommand)]
pub enum Command {
    /// Operator: show how a refused node differs from the nearest profile
    #[command(after_help = "Example:\n  shardkeep inspect 3fa9c1d2 --operator mynet")]
    Inspect {
        /// The node's id, or the start of it
        node: String,
        #[command(flatten)]
        office: Office,
    },
    /// Operator: approve what a refused node booted, for every node that boots the same
    Approve(approve::Command),
    /// Operator: list and withdraw profiles
    #[command(subcommand)]
    Profile(ProfileCommand),
}

#[derive(Subcommand)]
pub enum ProfileCommand {
    /// List the profiles, with the number of nodes that use each
    #[command(after_help = "Example:\n  shardkeep profile list --operator mynet")]
    List(Office),
    /// Stop admitting nodes by a profile
    #[command(after_help = "Example:\n  shardkeep profile withdraw debian-12 --operator mynet")]
    Withdraw {
        name: String,
        /// Go ahead though some nodes have no other profile; they are evicted when they next attest
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        office: Office,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Inspect { node, office } => {
            let operator = office.connect().await?;
            let node = pick(operator.members().await?, &node)?.id;
            inspect(node, &operator.inspect(node).await?, json)
        }
        Command::Approve(command) => approve::run(command, json).await,
        Command::Profile(ProfileCommand::List(office)) => {
            list(&office.connect().await?.profiles().await?, json)
        }
        Command::Profile(ProfileCommand::Withdraw {
            name,
            force,
            office,
        }) => {
            let operator = office.connect().await?;
            operator.withdraw(name.clone(), force).await?;
            output::either(json, &json!({ "withdrawn": [name] }), "withdrawn")
        }
    }
}

/// A whole id needs no match, so a machine can be banned before it first knocks.
pub async fn ban(operator: &Operator, typed: &str, banned: bool, json: bool) -> Result<()> {
    let node: NodeId = match typed.trim().parse() {
        Ok(node) => node,
        Err(_) => pick(operator.members().await?, typed)?.id,
    };
    operator.ban(node, banned).await?;
    let text = match banned {
        true => format!("{} is banned; its slots go to other nodes", node.short()),
        false => format!("{} is not banned, and can attest", node.short()),
    };
    output::either(json, &json!({ "node": node, "banned": banned }), text)
}

fn list(profiles: &[ProfileReport], json: bool) -> Result<()> {
    if json {
        return output::json(&json!({ "profiles": profiles }));
    }
    let row = |profile: &ProfileReport| {
        let pcrs: Vec<_> = profile.pcrs.keys().map(u8::to_string).collect();
        let files = profile.files.map(|n| output::counted(n as u64, "file"));
        let violations = if profile.violations {
            ", violations"
        } else {
            ""
        };
        [
            text::line(&profile.name),
            profile.bank.to_string(),
            pcrs.join(","),
            files.map_or("-".into(), |files| files + violations),
            profile.nodes.to_string(),
            profile.dependants.to_string(),
        ]
    };
    output::table(
        ["PROFILE", "BANK", "PCRS", "IMA", "NODES", "ONLY THIS"],
        profiles.iter().map(row),
    )
}

/// What the TCG's PC Client profile, GRUB and systemd put in each PCR.
fn purpose(pcr: u8) -> &'static str {
    match pcr {
        0 => "firmware",
        1 => "firmware settings",
        2 => "option ROMs",
        3 => "option ROM settings",
        4 => "boot loader and kernel",
        5 => "partition table",
        6 => "vendor events",
        7 => "Secure Boot policy",
        8 => "boot commands",
        9 => "kernel and initrd",
        11 => "unified kernel image",
        12 => "kernel command line",
        14 => "shim's keys",
        _ => "other",
    }
}

fn inspect(node: NodeId, machine: &Inspection, json: bool) -> Result<()> {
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
    if json {
        let pcr = |(pcr, shown, approved): &(u8, _, _)| json!({ "pcr": pcr, "shown": shown, "approved": approved });
        return output::json(&json!({
            "node": node,
            "reason": reason,
            "fingerprint": machine.fingerprint(),
            "measurements": shown,
            "nearest": nearest.map(|profile| &profile.name),
            "differing": differing.iter().map(pcr).collect::<Vec<_>>(),
            "measured": inventory.map(|all| all.files.len()),
            "unlisted": unlisted.into_iter().map(evidence::file_json).collect::<Vec<_>>(),
            "violations": violations,
        }));
    }
    output::line(format!("{node} was refused: {reason}"))?;
    output::line(format!("fingerprint {}", machine.fingerprint()))?;
    for (pcr, shown, approved) in differing {
        let (purpose, shown) = (purpose(pcr), shown.map_or("-".into(), PcrValue::to_string));
        output::line(format!(
            "PCR {pcr} ({purpose})\n  shown     {shown}\n  approved  {approved}"
        ))?;
    }
    if let Some(shown) = shown.filter(|_| nearest.is_none()) {
        for (pcr, value) in &shown.pcrs {
            output::line(format!("{} {pcr} {value}", shown.bank))?;
        }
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
