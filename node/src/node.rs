//! A running node: its parts, and the order in which they start.

use std::{
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Result, ensure};
use shardkeep_protocol::{
    attest::Trust,
    codec,
    directory::News,
    founding::TtpKeys,
    id::{NodeId, UserId},
    net::{Caller, Endpoint, Options, Session},
    network::NetworkFile,
};
use tokio::task::JoinSet;

use crate::{
    appliance::Appliance,
    config::Config,
    membership::{self, Membership},
    monitor::{self, Monitor, health::Condition},
    repair::{self, Holdings},
    serve::{Front, Lobby, Server},
    store::{Folder, Store},
    tpm::Tpm,
    ttp::{self, Ttp},
};

/// How long repair avoids a node that failed it.
const GRUDGE: Duration = Duration::from_secs(10);

/// What the node has open is no longer what is in its data folder, so it must start afresh.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Restart(pub(crate) String);

pub struct Node {
    pub config: Config,
    pub network: NetworkFile,
    pub folder: Folder,
    pub session: Arc<Session>,
    pub membership: Membership,
    pub condition: Condition,
    pub ttp: Option<Ttp>,
    pub appliance: Option<Arc<Appliance>>,
    /// Set once the TPM has released the storage key.
    pub holder: OnceLock<Arc<Holder>>,
}

/// The part of a node that stores data.
pub struct Holder {
    pub id: NodeId,
    pub store: Arc<Store>,
    pub holdings: Holdings,
}

impl Node {
    /// Whether it has other work than storing, and so keeps running when its store will not open.
    pub fn stays_up(&self) -> bool {
        self.ttp.is_some() || self.appliance.is_some()
    }

    pub fn is_operator(&self, user: UserId) -> bool {
        let directory = self.session.directory();
        directory.network().charter.operators.contains(&user)
    }

    /// Learns `news` and gossips it.
    pub fn spread(&self, news: News) {
        let message = codec::encode(&news);
        self.session.learn_all(vec![news]);
        self.session.caller.endpoint.publish(message);
    }
}

/// Runs a node. It returns only with an error that needs the operator, or with [`Restart`].
pub async fn run(config: Config) -> Result<()> {
    start(config, None).await
}

/// The same on the appliance image, whose init shares the folder `shared` with the node.
#[doc(hidden)]
pub async fn run_appliance(config: Config, shared: &Path) -> Result<()> {
    start(config, Some(shared)).await
}

async fn start(config: Config, shared: Option<&Path>) -> Result<()> {
    ensure!(
        std::env::var_os("SSLKEYLOGFILE").is_none(),
        "SSLKEYLOGFILE is set, which would write this node's traffic keys to disk; unset it"
    );
    let network = NetworkFile::load(&config.network)?;
    let folder = Folder::open(&config.data_dir)?;
    let tpm = config
        .storage
        .enabled
        .then(|| Tpm::open(&config.tpm))
        .transpose()?;
    let Some(shared) = shared else {
        let keys = (config.ttp.as_ref()).map(|ttp| ttp::load(ttp, network.root));
        let keys = keys.transpose()?;
        return serve(config, network, folder, tpm, keys, None).await;
    };
    let appliance = Appliance::new(shared, &config, network.root, &folder, tpm.clone())?;
    let serving = async {
        let keys = appliance.open_ttp().await;
        serve(config, network, folder, tpm, keys, Some(appliance.clone())).await
    };
    tokio::select! {
        outcome = serving => outcome,
        restart = appliance.run() => Err(restart),
    }
}

async fn serve(
    config: Config,
    network: NetworkFile,
    folder: Folder,
    tpm: Option<Tpm>,
    keys: Option<(TtpKeys, Trust)>,
    appliance: Option<Arc<Appliance>>,
) -> Result<()> {
    let monitor = Monitor::start(config.monitor).await?;

    let options = Options {
        listen: config.listen.clone(),
        gossip: Some(network.root),
        mdns: network.mdns,
        // File data never passes through a TTP that stores none.
        relay: config.storage.enabled,
        request_rate: config.request_rate,
    };
    let endpoint = Endpoint::start(&options)?;
    let caller = Caller {
        key: endpoint.key().clone(),
        network: network.root,
        endpoint,
    };
    let charter = keys.as_ref().map(|(keys, _)| keys.network.clone());
    let (directory, front) = match (
        membership::recall(&folder, network.root, charter)?,
        &appliance,
    ) {
        (Some(directory), _) => (directory, Arc::default()),
        (None, None) => (
            membership::find_network(&caller, &network).await,
            Arc::default(),
        ),
        (None, Some(appliance)) => {
            let (lobby, mut brought) = Lobby::new(&caller, appliance.clone());
            let front = Front::with_lobby(lobby, &caller.endpoint);
            tokio::select! {
                directory = membership::find_network(&caller, &network) => (directory, front),
                Some(directory) = brought.recv() => (directory, front),
            }
        }
    };
    let session = Arc::new(Session::new(caller, directory, GRUDGE));
    let ttp = match keys {
        Some((keys, trust)) => {
            let opened = Ttp::open(keys, trust, &folder, &session, appliance.is_some()).await;
            outlive_ttp(opened, appliance.as_deref())?
        }
        None => None,
    };
    let (membership, holder) = (Membership::default(), OnceLock::new());
    let node = Arc::new(Node {
        config,
        network,
        folder,
        session,
        membership,
        condition: Condition::default(),
        ttp,
        appliance,
        holder,
    });
    membership::announce(&node).await?;
    let _serving = front.open(Server::new(node.clone()));
    monitor.watch(&node);
    if let Some(appliance) = &node.appliance {
        appliance.watch(&node);
    }

    tokio::select! {
        outcome = work(&node, tpm) => outcome,
        error = be_ttp(&node) => Err(error),
        error = monitor::folder::guard(&node) => Err(error),
        () = node.session.caller.endpoint.stopped() => anyhow::bail!("the network has stopped"),
    }
}

/// An appliance goes on without a TTP that has failed, since only a running node can be given another.
fn outlive_ttp<T>(outcome: Result<T>, appliance: Option<&Appliance>) -> Result<Option<T>> {
    match (outcome, appliance) {
        (Err(error), Some(appliance)) if !error.is::<Restart>() => {
            appliance.note_ttp_failure(&error);
            Ok(None)
        }
        (outcome, _) => outcome.map(Some),
    }
}

/// Returns only if this node is a TTP and must stop.
async fn be_ttp(node: &Arc<Node>) -> anyhow::Error {
    if node.ttp.is_some() {
        match outlive_ttp(ttp::serve(node.clone()).await, node.appliance.as_deref()) {
            Err(error) => return error,
            Ok(None) => return std::future::pending().await,
            Ok(Some(())) => {}
        }
        const REMOVED: &str = "the root has removed this TTP";
        if !node.config.storage.enabled {
            // The new charter and the reply to the operator are still on their way.
            tokio::time::sleep(Duration::from_secs(1)).await;
            return anyhow::anyhow!("{REMOVED}, and it stores nothing");
        }
        tracing::warn!("{REMOVED}; it goes on as a storage node, and needs no [ttp] section");
    }
    std::future::pending().await
}

async fn work(node: &Arc<Node>, tpm: Option<Tpm>) -> Result<()> {
    if node.session.directory().ttps().next().is_none() {
        // A node that remembers the charter still has to find today's TTPs.
        node.session.rediscover(&node.network.bootstrap, &[]).await;
    }
    let mut workers = JoinSet::new();
    workers.spawn(membership::keep_in_touch(node.clone()));
    workers.spawn(membership::keep_remembering(node.clone()));
    workers.spawn(membership::follow_ttps(node.clone()));
    workers.spawn(membership::stay_reachable(node.clone()));
    workers.spawn(monitor::clock::compare_clocks(node.clone()));
    if let Some(tpm) = tpm {
        let holder = tokio::select! {
            holder = membership::join(node, &tpm) => holder?,
            Some(ended) = workers.join_next() => return Ok(ended?),
        };
        workers.spawn(membership::keep_attesting(node.clone(), tpm));
        repair::start(&mut workers, node, &holder);
        return tokio::select! {
            error = holder.store.broken() => Err(match holder.store.is_index_overwritten() {
                true => Restart("something has overwritten the index".into()).into(),
                false => error.into(),
            }),
            Some(ended) = workers.join_next() => Ok(ended?),
        };
    }
    // A worker ends only by panicking. A node without it would look healthy and not be.
    Ok(workers.join_next().await.transpose().map(drop)?)
}
