//! One connection to an appliance. It needs no TTP, since a new network has none.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use shardkeep_protocol::{
    attest::ApprovalKey,
    directory::News,
    file,
    founding::{NETWORK_FILE, OPERATOR_KEY},
    id::NodeId,
    membership::Peer,
    net::{CallError, Caller, Connection, Endpoint, Options},
    network::{Charter, NetworkFile},
    signed::Signed,
    text,
    user::UserKeys,
    wire::{
        Denial, Op,
        added::{
            AddedOp, AddedReply,
            appliance::{ApplianceOp, ApplianceReply, ApplianceStatus},
        },
    },
};
use tokio::time::{Instant, sleep};

use super::host::Host;
use crate::cli::operator::OperatorFolder;

pub const POLL: Duration = Duration::from_millis(500);
/// A slow chip takes over a minute to derive its endorsement key.
pub const STARTING: Duration = Duration::from_secs(150);

/// What the operator's folder holds.
pub struct Keys {
    pub network: NetworkFile,
    operator: UserKeys,
}

impl Keys {
    pub fn load(operator_folder: &OperatorFolder) -> Result<Self> {
        Ok(Self {
            network: NetworkFile::load(&operator_folder.operator.join(NETWORK_FILE))?,
            operator: UserKeys::new(file::read_secret(
                &operator_folder.operator.join(OPERATOR_KEY),
            )?),
        })
    }

    pub fn caller(&self) -> Result<Caller> {
        Ok(Caller {
            endpoint: Endpoint::start(&Options::default()).context("cannot start the network")?,
            network: self.network.root,
            key: self.operator.signing.clone(),
        })
    }

    /// The key that approves the boots in which a TTP's keys open. Each machine has its own, so
    /// that to trust one machine's firmware unlocks no other.
    pub fn unlocker(&self, node: NodeId) -> ApprovalKey {
        let seed = (self.operator.seed).derive("shardkeep 1 TTP unlocker", node.as_bytes());
        ApprovalKey::from_seed(seed.expose())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("it does not run the appliance image")]
pub struct NoAppliance;

pub struct Machine {
    caller: Caller,
    pub connection: Connection,
    /// For messages.
    pub name: String,
}

impl Machine {
    pub async fn at(caller: &Caller, host: &Host) -> Result<Self> {
        let dialled = caller.endpoint.dial(&host.address).await;
        let connection = dialled.map_err(|why| {
            anyhow!("{host} does not answer ({why}); its console shows its address and state")
        })?;
        Ok(Self {
            caller: caller.clone(),
            connection,
            name: host.to_string(),
        })
    }

    pub async fn of(caller: &Caller, peer: &Peer, name: String) -> Result<Self> {
        let connection = caller.endpoint.connect(peer.key, &peer.advert.addresses);
        Ok(Self {
            caller: caller.clone(),
            connection: (connection.await).with_context(|| format!("{name} does not answer"))?,
            name,
        })
    }

    pub async fn ask(&self, op: ApplianceOp) -> Result<ApplianceReply> {
        let asked = self
            .caller
            .call_added_on(&self.connection, AddedOp::Appliance(op));
        match asked.await {
            Ok(AddedReply::Appliance(reply)) => Ok(reply),
            Ok(_) => Err(self.explain(CallError::WRONG_REPLY)),
            Err(error) => Err(self.explain(error)),
        }
    }

    fn explain(&self, error: CallError) -> anyhow::Error {
        let error = match error {
            CallError::Denied(Denial::Malformed(_)) => NoAppliance.into(),
            CallError::Denied(Denial::Misdirected) => {
                anyhow!("it is of another network; check the network.toml on its boot disk")
            }
            CallError::Denied(Denial::Forbidden) => anyhow!("it does not know this operator's key"),
            error => error.into(),
        };
        anyhow::Error::context(error, self.name.clone())
    }

    pub async fn status(&self) -> Result<ApplianceStatus> {
        match self.ask(ApplianceOp::Status).await? {
            ApplianceReply::Status(status) => Ok(*status),
            _ => Err(self.explain(CallError::WRONG_REPLY)),
        }
    }

    /// The id that it claims, once its TPM has answered.
    pub async fn id(&self) -> Result<NodeId> {
        let end = Instant::now() + STARTING;
        loop {
            let status = self.status().await?;
            match status.id {
                Some(id) => return Ok(id),
                None if Instant::now() > end => {
                    bail!("{}: {}", self.name, text::line(&status.advice))
                }
                None => sleep(POLL).await,
            }
        }
    }

    /// Tells it who the operators are, and waits until it takes their orders.
    pub async fn introduce(&self, charter: &Signed<Charter>) -> Result<()> {
        let end = Instant::now() + STARTING;
        let ask = async |op| self.caller.call(&self.connection, op, Bytes::new()).await;
        let news = Op::Learn(vec![News::Charter(charter.clone())]);
        ask(news).await.map_err(|error| self.explain(error))?;
        loop {
            match ask(Op::Lookup { vaults: vec![] }).await {
                Err(CallError::Denied(Denial::NotAdmitted)) if Instant::now() < end => {}
                outcome => return outcome.map(drop).map_err(|error| self.explain(error)),
            }
            sleep(POLL / 5).await;
        }
    }
}
