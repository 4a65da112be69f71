//! A running node: its parts, and the order in which they start.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Result, ensure};
use shardkeep_protocol::{
    codec,
    directory::{Directory, News},
    founding::TtpKeys,
    id::NodeId,
    net::{Caller, Endpoint, Options, Session},
    network::NetworkFile,
};
use tokio::task::JoinSet;

use crate::{
    config::Config,
    membership::{self, Membership},
    monitor::Monitor,
    repair::{self, Holdings},
    serve::Server,
    store::{Folder, Store},
    tpm::Tpm,
    ttp::{self, Ttp},
};

/// How long repair avoids a node that failed it.
const GRUDGE: Duration = Duration::from_secs(10);

pub struct Node {
    pub config: Config,
    pub network: NetworkFile,
    pub folder: Folder,
    pub session: Session,
    pub membership: Membership,
    pub ttp: Option<Ttp>,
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
    /// Learns `news` and gossips it.
    pub fn spread(&self, news: News) {
        let message = codec::encode(&news);
        self.session.learn_all(vec![news]);
        self.session.caller.endpoint.publish(message);
    }
}

/// Runs a node. It returns only with an error that needs the operator.
pub async fn run(config: Config) -> Result<()> {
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
    let keys = config
        .ttp
        .as_ref()
        .map(|ttp| TtpKeys::load(&ttp.keys, network.root))
        .transpose()?;

    let monitor = Monitor::start(config.monitor).await?;

    let options = Options {
        listen: config.listen.clone(),
        gossip: Some(network.root),
        mdns: network.mdns,
    };
    let endpoint = Endpoint::start(&options)?;
    let caller = Caller {
        key: endpoint.key().clone(),
        network: network.root,
        endpoint,
    };
    let directory = match &keys {
        Some(keys) => Directory::new(keys.network.clone()),
        None => membership::find_network(&caller, &network).await,
    };
    let session = Session::new(caller, directory, GRUDGE);
    let ttp = config
        .ttp
        .as_ref()
        .zip(keys)
        .map(|(ttp, keys)| Ttp::open(ttp, keys, &folder, &session));
    let (ttp, membership, holder) = (ttp.transpose()?, Membership::default(), OnceLock::new());
    let node = Arc::new(Node {
        config,
        network,
        folder,
        session,
        membership,
        ttp,
        holder,
    });
    membership::announce(&node).await?;
    let _serving = Server::new(node.clone()).open();
    monitor.watch(&node);

    tokio::select! {
    outcome = work(&node, tpm) => outcome,
    error = ttp::call_out(&node) => Err(error),
    }
}

async fn work(node: &Arc<Node>, tpm: Option<Tpm>) -> Result<()> {
    let mut workers = JoinSet::new();
    workers.spawn(membership::keep_in_touch(node.clone()));
    if node.ttp.is_some() {
        workers.spawn(ttp::watch(node.clone()));
        workers.spawn(ttp::bury(node.clone()));
        workers.spawn(ttp::keep_auditing(node.clone()));
        workers.spawn(ttp::keep_moving(node.clone()));
        workers.spawn(ttp::keep_counting(node.clone()));
    }
    if let Some(tpm) = tpm {
        let holder = tokio::select! {
            holder = membership::join(node, &tpm) => holder?,
            Some(ended) = workers.join_next() => return Ok(ended?),
        };
        workers.spawn(membership::keep_attesting(node.clone(), tpm));
        repair::start(&mut workers, node, &holder);
        return tokio::select! {
            error = holder.store.broken() => Err(error.into()),
            Some(ended) = workers.join_next() => Ok(ended?),
        };
    }
    // A worker ends only by panicking. A node without it would look healthy and not be.
    Ok(workers.join_next().await.transpose().map(drop)?)
}
