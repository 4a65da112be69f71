//! Giving a TTP's keys to an appliance, and letting them open there. No TTP need be up, so the
//! operator's own machine checks the attestation.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use shardkeep_protocol::{
    attest::{self, Bank, Binding, Binds, Identity, Measurements, Profile, Trust, image::Image},
    file::{self, show},
    founding::{TtpKeys, read_ttp_secrets},
    id::{self, NodeId, TtpKey},
    net::{CallError, Caller},
    text,
    time::Timestamp,
    wire::{
        MemberState, ProfileReport,
        added::appliance::{ApplianceOp, ApplianceReply, Delivery, TtpBundle},
    },
};
use tokio::time::{Instant, sleep};

use super::{
    host::Host,
    machine::{Keys, Machine, NoAppliance, POLL, STARTING},
    read_image,
};
use crate::cli::{operator::OperatorFolder, output};

#[derive(Subcommand)]
pub enum Command {
    /// Check what a machine booted, and give it a TTP's keys, which it seals in its TPM
    #[command(
        after_help = "Example:\n  shardkeep appliance make-ttp 192.0.2.1 --keys mynet/ttp1 --image shardkeep.efi --trust-firmware --operator mynet"
    )]
    MakeTtp {
        /// The TTP's folder, from `network create`, `network recover` or `ttp add`
        #[arg(long, value_name = "DIR")]
        keys: PathBuf,
        #[command(flatten)]
        boot: Boot,
        #[command(flatten)]
        trusted: Trusted,
    },
    /// Let a TTP's keys open on a machine whose firmware has changed
    #[command(
        after_help = "Example:\n  shardkeep appliance unlock 192.0.2.1 --image shardkeep.efi --operator mynet"
    )]
    Unlock {
        #[command(flatten)]
        boot: Boot,
        #[command(flatten)]
        pinned: Pinned,
    },
    /// Replace the list of TPMs that the TTPs on appliances believe to be real
    #[command(after_help = "Example:\n  shardkeep appliance trust --operator mynet")]
    Trust {
        #[command(flatten)]
        trusted: Trusted,
        /// Go ahead though the list leaves out members, which then cannot attest again
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct Boot {
    /// The machine's address or name, with :PORT if that is not 7410
    host: Host,
    /// The image that it must be running
    #[arg(long, value_name = "FILE")]
    image: PathBuf,
    /// Take its firmware as good without a profile for it, as you must in a new network
    #[arg(long)]
    trust_firmware: bool,
}

#[derive(Args)]
pub struct Pinned {
    /// The ids of the TPMs that you know to be real, one a line; by default `pinned` in the operator's folder
    #[arg(long, value_name = "FILE")]
    pinned: Option<PathBuf>,
    #[command(flatten)]
    operator_folder: OperatorFolder,
}

#[derive(Args)]
pub struct Trusted {
    /// Also trust the TPMs of the vendors whose CA certificates are in this folder
    #[arg(long, value_name = "DIR")]
    vendor_roots: Option<PathBuf>,
    #[command(flatten)]
    pinned: Pinned,
}

impl Pinned {
    fn path(&self) -> PathBuf {
        (self.pinned.clone()).unwrap_or_else(|| self.operator_folder.operator.join("pinned"))
    }

    fn load(&self) -> Result<Trust> {
        let ids = file::read_node_ids(&self.path()).map_err(|error| match error.is_missing() {
            true => anyhow::anyhow!(
                "{error}; list there each machine's id from `shardkeep appliance id`"
            ),
            false => error.into(),
        })?;
        Ok(Trust {
            pinned: ids.into_iter().collect(),
            ..Trust::default()
        })
    }
}

impl Trusted {
    fn load(&self) -> Result<Trust> {
        let mut trust = self.pinned.load()?;
        if let Some(folder) = &self.vendor_roots {
            trust.roots = Trust::load_roots(folder)?.roots;
            ensure!(
                !trust.roots.is_empty(),
                "{} holds no certificate",
                show(folder)
            );
            output::warn(
                "with vendor roots, whoever has a genuine TPM outside a machine can replay an approved boot into it and join; pinned ids alone prevent that",
            );
        }
        Ok(trust)
    }
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::MakeTtp {
            keys,
            boot,
            trusted,
        } => make_ttp(&keys, &boot, &trusted, json).await,
        Command::Unlock { boot, pinned } => unlock(&boot, &pinned, json).await,
        Command::Trust { trusted, force } => trust(&trusted, force, json).await,
    }
}

async fn make_ttp(folder: &Path, boot: &Boot, trusted: &Trusted, json: bool) -> Result<()> {
    let keys = Keys::load(&trusted.pinned.operator_folder)?;
    let secrets = read_ttp_secrets(folder)?;
    let checked = TtpKeys::check(&secrets, keys.network.root).with_context(|| show(folder))?;
    let (ttp, bundle) = (
        checked.signing.public(),
        TtpBundle::new(secrets, trusted.load()?),
    );
    let caller = keys.caller()?;
    let machine = Machine::at(&caller, &boot.host).await?;
    let id = machine.id().await?;
    machine.introduce(checked.network.charter.signed()).await?;
    check_unused(&keys, &caller, ttp, &machine).await?;
    let (identity, profile) = boot.attest(&keys, &machine, id, &trusted.pinned).await?;
    let unlocker = keys.unlocker(id);
    let delivery = Delivery::new(
        &identity,
        &bundle,
        unlocker.public(),
        unlocker.approve(&profile),
    )?;
    machine.ask(ApplianceOp::TakeKeys(delivery.into())).await?;
    await_ttp(&caller, &boot.host, Some(&machine)).await?;
    let text = format!(
        "{} is the TTP {}, with its keys sealed. Delete {}: whoever has it can admit any machine.",
        id.short(),
        ttp.short(),
        show(folder)
    );
    output::either(json, &json!({ "node": id, "ttp": ttp }), text)
}

/// Two machines with one TTP's keys would stop each other.
async fn check_unused(keys: &Keys, caller: &Caller, ttp: TtpKey, machine: &Machine) -> Result<()> {
    let Ok(directory) = caller.bootstrap(&keys.network.bootstrap, false).await else {
        return Ok(());
    };
    let elsewhere = directory
        .ttp(ttp)
        .filter(|peer| peer.key != machine.connection.peer);
    if let Some(peer) = elsewhere
        && Machine::of(caller, peer, String::new()).await.is_ok()
    {
        let at = peer.advert.addresses.first().map(|at| format!(" at {at}"));
        bail!(
            "the TTP {} runs already{}; each machine needs a folder of its own",
            ttp.short(),
            text::line(&at.unwrap_or_default())
        );
    }
    Ok(())
}

async fn unlock(boot: &Boot, pinned: &Pinned, json: bool) -> Result<()> {
    let keys = Keys::load(&pinned.operator_folder)?;
    let caller = keys.caller()?;
    let machine = Machine::at(&caller, &boot.host).await?;
    let id = machine.id().await?;
    let held = machine.status().await?.ttp;
    let held = held.with_context(|| format!("{} holds no TTP's keys", boot.host))?;
    // Without facts on its disk, it cannot tell an operator from anyone else.
    if let Ok(directory) = caller.bootstrap(&keys.network.bootstrap, false).await {
        machine
            .introduce(directory.network().charter.signed())
            .await?;
    }
    let (_, profile) = boot.attest(&keys, &machine, id, pinned).await?;
    let approval = keys.unlocker(id).approve(&profile);
    machine.ask(ApplianceOp::Unlock(vec![approval])).await?;
    await_ttp(&caller, &boot.host, None).await?;
    let text = format!("the TTP on {} runs", id.short());
    output::either(json, &json!({ "node": id, "ttp": held.key }), text)
}

/// Waits until the TTP at `host` runs, in another run of the node than `before`.
async fn await_ttp(caller: &Caller, host: &Host, before: Option<&Machine>) -> Result<()> {
    let end = Instant::now() + STARTING;
    let look = async || {
        let machine = Machine::at(caller, host).await?;
        let is_new = before.is_none_or(|old| old.connection.peer != machine.connection.peer);
        let ttp = machine.status().await?.ttp.filter(|_| is_new);
        let ttp = ttp.context("it has not started again")?;
        ensure!(ttp.is_running, text::line(&ttp.state));
        Ok(())
    };
    loop {
        match look().await {
            Err(_) if Instant::now() < end => sleep(POLL).await,
            outcome => {
                return outcome.context(format!("{host} took that, but its TTP does not run"));
            }
        }
    }
}

impl Boot {
    /// Has the machine prove that its end of the connection is the node of this image, on a pinned
    /// TPM. Returns that TPM's identity, and the boot as a profile.
    async fn attest(
        &self,
        keys: &Keys,
        machine: &Machine,
        id: NodeId,
        pinned: &Pinned,
    ) -> Result<(Identity, Profile)> {
        let (host, bytes) = (&self.host, read_image(&self.image)?);
        let image = Image::parse(&bytes).with_context(|| show(&self.image))?;
        // A vendor's word is not enough: a loose chip of theirs could claim any boot.
        let trust = pinned.load()?;
        ensure!(
            trust.pinned.contains(&id),
            "{host} is the node {id}, which is not in {}; add it there if its console shows the same",
            show(&pinned.path())
        );
        let ApplianceReply::Identity(identity) = machine.ask(ApplianceOp::Identify).await? else {
            bail!(CallError::WRONG_REPLY)
        };
        let binding = Binding {
            network: keys.network.root,
            peer: machine.connection.peer,
        };
        let failed = || format!("{host} fails attestation");
        let asked = attest::challenge(&identity, &trust, &[], binding, true, Timestamp::now());
        let (pending, challenge) = asked.with_context(failed)?;
        ensure!(
            pending.node_id() == id,
            "{host} shows another TPM than it names"
        );
        let prove = ApplianceOp::Prove(challenge.into());
        let ApplianceReply::Evidence(evidence) = machine.ask(prove).await? else {
            bail!(CallError::WRONG_REPLY)
        };
        // The profile is made from what the machine claims, and the quote must then bear that out.
        let profile = self.claimed(&image, &evidence.pcrs)?;
        let admitted = pending.verify(&evidence, &[profile]).with_context(failed)?;
        if !self.trust_firmware {
            self.check_firmware(&pinned.operator_folder, &admitted.profile)
                .await?;
        }
        Ok((*identity, admitted.profile))
    }

    /// A bank that the firmware ignores can be filled with anything, so every bank in use must agree.
    fn claimed(&self, image: &Image, banks: &[Measurements]) -> Result<Profile> {
        let is_used = |shown: &&Measurements| {
            shown.bank != Bank::Sha1 && shown.pcrs.get(&4).is_some_and(|value| !value.is_zero())
        };
        let used: Vec<_> = banks.iter().filter(is_used).collect();
        let paths: Option<Vec<_>> = used.iter().map(|shown| image.path_of(shown)).collect();
        match used
            .first()
            .zip(paths.and_then(|paths| paths.first().copied()))
        {
            Some((shown, path)) => Ok(image.profile("this boot", shown, path)?),
            None => bail!(
                "{} did not boot {}, or its firmware ran something else first; it was given nothing",
                self.host,
                show(&self.image)
            ),
        }
    }

    async fn check_firmware(&self, operator_folder: &OperatorFolder, boot: &Profile) -> Result<()> {
        const REMEDY: &str = "if you know the machine to be in a good state, add --trust-firmware";
        let profiles = async { anyhow::Ok(operator_folder.connect().await?.profiles().await?) };
        let profiles = profiles.await.map_err(|why| {
            anyhow::anyhow!("no TTP can say which firmware is approved ({why:#}); {REMEDY}")
        })?;
        let covers = |approved: &ProfileReport| {
            (approved.bank, Binds::of(&approved.pcrs, false)) == (boot.bank(), Binds::Daemon)
                && (approved.pcrs.iter()).all(|(pcr, value)| boot.pcrs().get(pcr) == Some(value))
        };
        ensure!(
            profiles.iter().any(covers),
            "no profile approves that image on the firmware of {}; approve it first, or {REMEDY}",
            self.host
        );
        Ok(())
    }
}

async fn trust(trusted: &Trusted, force: bool, json: bool) -> Result<()> {
    let (trust, operator) = (
        trusted.load()?,
        trusted.pinned.operator_folder.connect().await?,
    );
    if !force && trust.roots.is_empty() {
        let members = operator.members().await;
        let members =
            members.context("cannot check that the list keeps the members; --force skips that")?;
        let admitted = members.iter().filter(|m| m.state != MemberState::Refused);
        let left_out: Vec<_> = (admitted.map(|m| m.id))
            .filter(|id| !trust.pinned.contains(id))
            .collect();
        ensure!(
            left_out.is_empty(),
            "{} leaves out the members {}, which could not attest again; add them, or give --vendor-roots or --force",
            show(&trusted.pinned.path()),
            id::list(&left_out)
        );
    }
    let (mut told, mut others, mut missed) = (Vec::new(), Vec::new(), Vec::new());
    for ttp in operator.ttps().await {
        let name = format!("the TTP {}", ttp.key.short());
        let tell = async {
            let peer = operator.session().directory().ttp(ttp.key).cloned();
            let peer = peer.with_context(|| format!("{name} does not answer"))?;
            let machine = Machine::of(&operator.session().caller, &peer, name.clone()).await?;
            machine.ask(ApplianceOp::Trust(trust.clone())).await
        };
        match tell.await {
            Ok(_) => told.push(ttp.key),
            Err(error) if error.is::<NoAppliance>() => {
                output::warn(format!(
                    "{name} is no appliance; give it the same list with `shardkeep-node init --pinned`"
                ));
                others.push(ttp.key);
            }
            Err(error) => {
                output::warn(format!("{error:#}"));
                missed.push(ttp.key);
            }
        }
    }
    let (ttps, tpms) = (told.len() as u64, trust.pinned.len() as u64);
    let text = format!(
        "gave {} a list of {}",
        output::counted(ttps, "TTP"),
        output::counted(tpms, "pinned TPM")
    );
    output::either(
        json,
        &json!({ "told": told, "not_appliances": others, "missed": missed }),
        text,
    )?;
    ensure!(
        missed.is_empty(),
        "some TTPs still have the old list, and decide by it when they lead; run this again when they are up"
    );
    Ok(())
}
