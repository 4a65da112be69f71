//! What a node does only on the appliance image, where nobody can log in: it reports to init for
//! the console, keeps a TTP's keys sealed, and takes new images from the operator.
//!
//! The machine's holder can write to its disks and edit its settings. Nothing from either may
//! decide whom a TTP here admits.

mod report;
mod sealed_ttp;
mod upload;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::{Binding, MAX_EVENT_LOG, Replay, Trust, image::BootPath},
    file,
    founding::TtpKeys,
    id::{NetworkId, NodeId},
    net::Session,
    wire::added::appliance::{ApplianceOp, ApplianceReply, ApplianceStatus},
};
use tokio::{sync::Notify, task::block_in_place, time::sleep};

use self::{sealed_ttp::SealedTtp, upload::Upload};
use crate::{
    config::Config, membership::Membership, monitor::Health, restart::Restart, store::Folder,
    tpm::Tpm, ttp::Ttp,
};

/// How often to try again with a TPM that did not answer, or keys that did not open.
const RETRY: Duration = Duration::from_secs(5);
/// Time for the reply to the request that caused a restart.
const LAST_REPLY: Duration = Duration::from_millis(500);

/// The parts that it reports on, which exist once the node has found its network.
pub struct Running {
    pub session: Arc<Session>,
    pub membership: Arc<Membership>,
    pub health: Arc<Health>,
    pub ttp: Option<Arc<Ttp>>,
}

pub struct Appliance {
    /// The folder that it shares with init.
    folder: PathBuf,
    network: NetworkId,
    tpm: Tpm,
    /// What does not change during a boot.
    boot: ApplianceStatus,
    /// Or why the TPM has not given it.
    id: Mutex<Result<NodeId, String>>,
    /// Weak, because the endpoint holds the appliance, and those parts hold the endpoint.
    running: OnceLock<Weak<Running>>,
    sealed: SealedTtp,
    /// Why its TTP has stopped, though the keys opened.
    ttp_failure: Mutex<Option<String>>,
    upload: Upload,
    restart: Notify,
}

impl Appliance {
    pub fn new(
        folder: &Path,
        config: &Config,
        network: NetworkId,
        data: &Folder,
        tpm: Option<Tpm>,
    ) -> Result<Arc<Self>> {
        ensure!(
            config.ttp.is_none(),
            "an appliance takes no [ttp] section; its TTP's keys come from `shardkeep appliance make-ttp`"
        );
        let tpm = tpm.context("an appliance always stores shards")?;
        // Attestation reports a log that is missing or damaged.
        let log = file::read_past(&config.tpm.event_log, MAX_EVENT_LOG).unwrap_or_default();
        let mut boot = ApplianceStatus::default();
        boot.boot = Vec::from_iter(Replay::of(&log).unwrap_or_default().banks().cloned());
        boot.path = BootPath::of_log(&log);
        Ok(Arc::new(Self {
            folder: folder.into(),
            network,
            boot,
            id: Mutex::new(Err("the TPM has not answered yet".into())),
            running: OnceLock::new(),
            sealed: SealedTtp::new(data.anchor().clone(), tpm.clone(), network),
            tpm,
            ttp_failure: Mutex::default(),
            upload: Upload::new(folder),
            restart: Notify::new(),
        }))
    }

    /// The keys of its TTP and the TPMs that it trusts, if it has any and they open.
    pub async fn open_ttp(&self) -> Option<(TtpKeys, Trust)> {
        self.sealed.open().await
    }

    pub fn note_ttp_failure(&self, error: &anyhow::Error) {
        tracing::error!("the TTP has stopped: {error:#}");
        *self.ttp_failure.lock() = Some(format!("{error:#}"));
    }

    /// Reports on `running` for as long as the result is kept.
    #[must_use]
    pub fn watch(&self, running: Running) -> Arc<Running> {
        let running = Arc::new(running);
        self.running.get_or_init(|| Arc::downgrade(&running));
        running
    }

    fn running(&self) -> Option<Arc<Running>> {
        self.running.get()?.upgrade()
    }

    /// Keeps init informed. It returns when the node must start again.
    pub async fn run(&self) -> anyhow::Error {
        tokio::select! {
            never = self.keep_reporting() => match never {},
            never = self.keep_trying() => match never {},
            () = self.restart.notified() => {}
        }
        sleep(LAST_REPLY).await;
        Restart("it has the keys of a TTP".into()).into()
    }

    async fn keep_trying(&self) -> std::convert::Infallible {
        loop {
            if self.id.lock().is_err() {
                let id = async { anyhow::Ok(self.tpm.identity().await?.node_id()?) };
                let id = id.await.map_err(|why| format!("{why:#}"));
                *self.id.lock() = id;
            }
            sleep(RETRY).await;
            if self.sealed.may_open_later() && self.sealed.open().await.is_some() {
                self.restart.notify_one();
            }
        }
    }

    /// Carries out what an operator has signed.
    pub async fn carry_out(
        &self,
        op: ApplianceOp,
        session: &Session,
        ttp: Option<&Ttp>,
    ) -> Result<ApplianceReply> {
        match op {
            ApplianceOp::Identify => {
                return Ok(ApplianceReply::Identity(self.tpm.identity().await?.into()));
            }
            ApplianceOp::Prove(challenge) => {
                let binding = Binding {
                    network: self.network,
                    peer: session.caller.endpoint.peer(),
                };
                let evidence = self.tpm.answer(&challenge, binding).await?;
                return Ok(ApplianceReply::Evidence(evidence.into()));
            }
            ApplianceOp::TakeKeys(delivery) => {
                ensure!(!self.boot_report().on_trial, "its image is still on trial");
                self.sealed.take(*delivery, session).await?;
                self.restart.notify_one();
            }
            ApplianceOp::Unlock(approvals) => {
                if self.sealed.approve(approvals).await? {
                    self.restart.notify_one();
                }
            }
            ApplianceOp::Trust(trust) => {
                let ttp = ttp.context("its TTP does not run")?;
                self.sealed
                    .set_trust(trust, |kept| ttp.set_trust(kept))
                    .await?;
            }
            ApplianceOp::BeginImage { size } => block_in_place(|| self.upload.begin(size))?,
            ApplianceOp::ImagePart { offset, bytes } => {
                block_in_place(|| self.upload.write(offset, &bytes))?
            }
            ApplianceOp::Upgrade { digest } => {
                ensure!(!self.boot_report().on_trial, "its image is still on trial");
                block_in_place(|| self.upload.hand_over(digest))?;
                tracing::info!("an operator has sent a new image");
            }
            _ => bail!("this node does not know that request"),
        }
        Ok(ApplianceReply::Done)
    }
}
