//! The node's TPM: its identity, its answers to challenges, and its sealed storage key.
//!
//! TPM commands block, for seconds on some chips, so one thread runs them, one job at a time.
//! Each job has a connection of its own and leaves nothing loaded: a TPM has only three slots for
//! objects, and a failed job cannot spoil the next one.

mod attest;
mod config;
mod connection;
mod endorsement;
mod error;
mod handles;
mod nv;
mod quiet;
mod seal;
mod templates;

use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread;
use std::time::Duration;

use shardkeep_protocol::attest::{
    Approval, ApprovalPublic, Binding, Challenge, Credential, Evidence, Identity,
};
use shardkeep_protocol::cipher::Secret;
use tokio::sync::oneshot;
use tracing::subscriber::NoSubscriber;
use tss_esapi::Context;
use zeroize::Zeroizing;

use attest::Attester;
pub use config::{AkKind, EkKind, TpmConfig};
use connection::Connector;
pub use error::TpmError;
pub use quiet::{QUIET, silence_library};
pub use seal::SealedKey;

/// A slow chip takes over a minute to derive an RSA key, which only the first job has to do.
const DEADLINE: Duration = Duration::from_secs(120);
const MAX_WAITING_JOBS: usize = 8;
/// How often to start again when a PCR is extended in the middle of a quote or an unsealing.
const PCR_ATTEMPTS: usize = 8;

type Job = Box<dyn FnOnce(&mut Connector, &mut Attester) + Send>;

/// A handle on the TPM's thread, which ends when the last clone is dropped.
#[derive(Clone)]
pub struct Tpm {
    jobs: SyncSender<Job>,
}

impl Tpm {
    /// Checks the configuration. The TPM itself is first contacted by the first request.
    pub fn open(config: &TpmConfig) -> Result<Tpm, TpmError> {
        let mut connector = Connector::new(&config.tcti)?;
        let mut attester = Attester::new(config)?;
        let (jobs, queue) = mpsc::sync_channel::<Job>(MAX_WAITING_JOBS);
        thread::Builder::new()
            .name("tpm".into())
            .spawn(move || {
                // tss-esapi logs every handle that it closes, and every error that it also returns.
                let _quiet = tracing::subscriber::set_default(NoSubscriber::new());
                queue
                    .into_iter()
                    .for_each(|job| job(&mut connector, &mut attester));
            })
            .map_err(|_| TpmError::Stopped)?;
        Ok(Tpm { jobs })
    }

    pub async fn identity(&self) -> Result<Identity, TpmError> {
        self.run(|context, attester| attester.identity(context))
            .await
    }

    /// Activates the challenge's credential and quotes the PCRs. `binding` must hold this node's
    /// own peer key: a quote for any other would let that peer join as this node.
    pub async fn answer(
        &self,
        challenge: &Challenge,
        binding: Binding,
    ) -> Result<Evidence, TpmError> {
        let challenge = challenge.clone();
        self.run(move |context, attester| attester.answer(context, &challenge, binding))
            .await
    }

    /// The secret in a credential that was made for this TPM's identity.
    pub(crate) async fn open_credential(
        &self,
        credential: &Credential,
    ) -> Result<Secret, TpmError> {
        let credential = credential.clone();
        self.run(move |context, attester| attester.open_credential(context, &credential))
            .await
    }

    /// Seals `key` so that only this TPM opens it, in a state that `approver` has approved.
    pub async fn seal(
        &self,
        approver: &ApprovalPublic,
        key: &[u8; 32],
    ) -> Result<SealedKey, TpmError> {
        let (approver, key) = (*approver, Zeroizing::new(*key));
        self.run(move |context, _| seal::seal(context, &approver, &key))
            .await
    }

    pub async fn unseal(
        &self,
        sealed: &SealedKey,
        approver: &ApprovalPublic,
        approval: &Approval,
    ) -> Result<Zeroizing<[u8; 32]>, TpmError> {
        let (sealed, approver, approval) = (sealed.clone(), *approver, approval.clone());
        self.run(move |context, _| seal::unseal(context, &sealed, &approver, &approval))
            .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Context, &mut Attester) -> Result<T, TpmError> + Send + 'static,
    ) -> Result<T, TpmError> {
        let (reply, result) = oneshot::channel();
        let job: Job = Box::new(move |connector, attester| {
            if !reply.is_closed() {
                attester.survey(connector);
                let _ = reply.send(connector.with(|context| work(context, attester)));
            }
        });
        self.jobs.try_send(job).map_err(|error| match error {
            TrySendError::Full(_) => TpmError::Busy,
            TrySendError::Disconnected(_) => TpmError::Stopped,
        })?;
        let result = tokio::time::timeout(DEADLINE, result).await;
        result
            .map_err(|_| TpmError::TimedOut(DEADLINE))?
            .map_err(|_| TpmError::Stopped)?
    }
}
