//! `shardkeep appliance upgrade`. It keeps no state: run again, it skips the nodes that are done.

mod fit;
mod wait;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{Profile, image::Image},
    file::show,
    id::{self, NodeId},
    wire::{
        MemberState, ProfileReport,
        added::appliance::{ApplianceOp, image_digest},
    },
};

use super::{
    host::Host,
    machine::{Keys, Machine, NoAppliance},
    read_image,
};
use crate::cli::{
    operator::{OperatorFolder, pick, profiles::binds_daemon},
    output,
};

const PART: usize = 256 << 10;
const PARTS_AT_ONCE: usize = 8;

#[derive(Args)]
#[command(after_help = "Example:
  shardkeep approve --image new/shardkeep.efi --operator mynet
  shardkeep appliance upgrade new/shardkeep.efi --operator mynet

A machine that is not admitted on the new image goes back to its old one, and the command stops there.")]
pub struct Command {
    /// The image, which must be approved
    #[arg(value_name = "FILE")]
    image: PathBuf,
    /// Only these nodes, by their ids or the starts of them
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
    /// Only the machine at this address, which need not be a member; repeat it for more
    #[arg(long, value_name = "HOST")]
    host: Vec<Host>,
    /// How long to wait for the vaults to be whole, and for each machine to come back
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Go ahead while vaults lack shards, as long as each can lose one more node
    #[arg(long)]
    allow_degraded: bool,
    #[command(flatten)]
    operator_folder: OperatorFolder,
}

#[derive(Default, Serialize)]
struct Report {
    upgraded: Vec<NodeId>,
    /// They ran the image already.
    current: Vec<NodeId>,
    not_appliances: Vec<NodeId>,
    /// They are down or refused.
    missed: Vec<NodeId>,
}

struct Target {
    id: NodeId,
    /// Without one, it is found by its advert.
    host: Option<Host>,
}

struct Rollout<'a> {
    command: Command,
    keys: Keys,
    operator: Operator,
    image: Image<'a>,
    bytes: &'a [u8],
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let bytes = read_image(&command.image)?;
    let image = Image::parse(&bytes).with_context(|| show(&command.image))?;
    let rollout = Rollout {
        keys: Keys::load(&command.operator_folder)?,
        operator: command.operator_folder.connect().await?,
        image,
        bytes: &bytes,
        command,
    };
    let mut report = Report::default();
    let outcome = rollout.run(&mut report).await;
    let text = format!(
        "upgraded {}; {} ran this image already",
        output::counted(report.upgraded.len() as u64, "node"),
        report.current.len()
    );
    if json || outcome.is_ok() || !report.upgraded.is_empty() {
        output::either(json, &report, text)?;
    }
    outcome?;
    ensure!(
        report.missed.is_empty(),
        "not upgraded, being down or refused: {}; run this again when they are back, or reach a refused one with --host",
        id::list(&report.missed)
    );
    Ok(())
}

impl Rollout<'_> {
    async fn run(&self, report: &mut Report) -> Result<()> {
        // All are checked before any is touched, so that a mistake leaves the swarm on one image.
        let (profiles, mut due) = (self.profiles().await?, Vec::new());
        for target in self.targets(report).await? {
            match self.await_status(&target).await {
                Err(error) if error.is::<NoAppliance>() && self.is_for_all() => {
                    report.not_appliances.push(target.id)
                }
                Err(error) if self.is_for_all() => {
                    output::warn(format!("{error:#}"));
                    report.missed.push(target.id)
                }
                Err(error) => return Err(error),
                Ok(status) if self.runs_image(&status) && !status.on_trial => {
                    report.current.push(target.id)
                }
                Ok(status) => {
                    self.fitting(&profiles, &target, &status)?;
                    due.push((!(status.on_trial || status.has_next_image), target));
                }
            }
        }
        if !report.not_appliances.is_empty() {
            let nodes = id::list(&report.not_appliances);
            output::note(format!("leaving out what is no appliance: {nodes}"));
        }
        // One that an interrupted run left half way goes first.
        due.sort_by_key(|(is_idle, _)| *is_idle);
        for (_, target) in &due {
            self.upgrade(target).await?;
            report.upgraded.push(target.id);
        }
        if !due.is_empty() && report.missed.is_empty() {
            self.await_whole(None).await?;
        }
        Ok(())
    }

    fn is_for_all(&self) -> bool {
        self.command.nodes.is_empty() && self.command.host.is_empty()
    }

    async fn targets(&self, report: &mut Report) -> Result<Vec<Target>> {
        let (members, mut targets) = (self.operator.members().await?, Vec::<Target>::new());
        for host in &self.command.host {
            let machine = Machine::at(&self.operator.session().caller, host).await?;
            let (id, host) = (machine.id().await?, Some(host.clone()));
            if targets.iter().all(|target| target.id != id) {
                targets.push(Target { id, host });
            }
        }
        let named = self.command.nodes.iter().map(|typed| {
            let is_id = typed.trim().chars().all(|c| c.is_ascii_hexdigit());
            ensure!(
                is_id,
                "{typed:?} is no node's id; give an address with --host"
            );
            pick(members.clone(), typed)
        });
        let chosen = match self.is_for_all() {
            true => members.clone(),
            false => named.collect::<Result<_>>()?,
        };
        for member in chosen {
            match member.state {
                _ if targets.iter().any(|target| target.id == member.id) => {}
                MemberState::Ready | MemberState::Full => targets.push(Target {
                    id: member.id,
                    host: None,
                }),
                // Anyone can be refused in a name that they do not own.
                MemberState::Refused if self.is_for_all() && member.measurements.is_none() => {}
                _ => report.missed.push(member.id),
            }
        }
        // The leader goes last, so that there is only one election.
        let overview = self.operator.overview().await?;
        let leader = overview
            .ttps
            .iter()
            .find(|ttp| ttp.role.is_some_and(|role| role.leads()));
        targets.sort_by_key(|target| leader.and_then(|ttp| ttp.node) == Some(target.id));
        Ok(targets)
    }

    async fn reach(&self, target: &Target) -> Result<Machine> {
        let session = self.operator.session();
        if let Some(host) = &target.host {
            return Machine::at(&session.caller, host).await;
        }
        let peer = session.directory().peer(target.id)?;
        Machine::of(&session.caller, &peer, target.id.short()).await
    }

    async fn upgrade(&self, target: &Target) -> Result<()> {
        let id = target.id.short();
        let status = self.reach(target).await?.status().await?;
        if !(status.on_trial || status.has_next_image) {
            self.await_whole(Some(target)).await?;
            output::note(format!("{id}: sending the image"));
            let machine = self.reach(target).await?;
            self.send(&machine).await?;
            self.approve_for_ttp(&machine, target).await?;
            // That took long enough for something else to have failed.
            self.await_whole(Some(target)).await?;
            let digest = image_digest(self.bytes);
            machine.ask(ApplianceOp::Upgrade { digest }).await?;
        }
        output::note(format!("{id}: restarting"));
        self.await_verdict(target).await?;
        output::note(format!("{id}: runs the new image"));
        Ok(())
    }

    async fn send(&self, machine: &Machine) -> Result<()> {
        let size = self.bytes.len();
        machine
            .ask(ApplianceOp::BeginImage { size: size as u64 })
            .await?;
        let parts = stream::iter((0..size).step_by(PART)).map(|start| {
            machine.ask(ApplianceOp::ImagePart {
                offset: start as u64,
                bytes: Bytes::copy_from_slice(&self.bytes[start..size.min(start + PART)]),
            })
        });
        let sent = parts.buffer_unordered(PARTS_AT_ONCE).map_ok(drop);
        sent.try_collect().await
    }

    async fn approve_for_ttp(&self, machine: &Machine, target: &Target) -> Result<()> {
        let (profiles, status) = (self.profiles().await?, machine.status().await?);
        let mut fitting = self.fitting(&profiles, target, &status)?;
        if status.ttp.is_none_or(|ttp| !ttp.is_running) {
            return Ok(());
        }
        fitting.retain(|profile| binds_daemon(profile));
        let unlocker = self.keys.unlocker(target.id);
        let approve = |report: &ProfileReport| {
            let profile = Profile::new(&report.name, report.bank, report.pcrs.clone())?;
            Ok(unlocker.approve(&profile))
        };
        let approvals = fitting.into_iter().map(approve).collect::<Result<_>>()?;
        machine.ask(ApplianceOp::Unlock(approvals)).await.map(drop)
    }
}
