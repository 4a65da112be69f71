//! Building a node's parts and running them. Each is handed what it uses, and holds only parts that
//! were built before it, so all are dropped at a stop and the databases close cleanly.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use shardkeep_protocol::{
    attest::Trust,
    founding::TtpKeys,
    net::{Caller, Endpoint, Options, Session},
    network::NetworkFile,
};
use tokio::task::JoinSet;

use crate::{
    appliance::{Appliance, Running},
    config::Config,
    membership::{self, Admitted, Attester, Membership},
    monitor::{Health, Monitor},
    repair::Repair,
    restart::Restart,
    serve::{Listener, PreCharterServer, Server},
    store::Folder,
    tpm::Tpm,
    ttp::{self, Ttp},
};

/// How long repair avoids a node that failed it.
const AVOID_FAILED_NODE: Duration = Duration::from_secs(10);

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
    let folder = Arc::new(Folder::open(&config.data_dir)?);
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
    folder: Arc<Folder>,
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
    let (recalled, facts) = membership::recall(&folder, network.root, charter)?;
    let (directory, listener) = match (recalled, &appliance) {
        (Some(directory), _) => (directory, Arc::default()),
        (None, None) => (
            membership::find_network(&caller, &network).await,
            Arc::default(),
        ),
        (None, Some(appliance)) => {
            let (server, mut brought) = PreCharterServer::new(&caller, appliance.clone());
            let listener = Listener::before_charter(server, &caller.endpoint);
            tokio::select! {
                directory = membership::find_network(&caller, &network) => (directory, listener),
                Some(directory) = brought.recv() => (directory, listener),
            }
        }
    };
    let session = Arc::new(Session::new(caller, directory, AVOID_FAILED_NODE));
    let (bootstrap, stores) = (network.bootstrap, config.storage.enabled);
    let membership = Membership::new(session.clone(), facts, bootstrap.clone(), config.advertise);
    let ttp = match keys {
        Some(keys) => {
            let (session, membership, is_sealed) =
                (session.clone(), membership.clone(), appliance.is_some());
            let opened = Ttp::open(
                keys,
                folder.path(),
                is_sealed,
                session,
                membership,
                bootstrap,
            );
            outlive_ttp(opened.await, appliance.as_deref())?
        }
        None => None,
    };
    let health = Health::new(session.clone(), membership.clone(), ttp.clone(), stores);
    membership.announce().await?;
    let server = listener.open(Server::new(
        session.clone(),
        membership.clone(),
        health.clone(),
        ttp.clone(),
        appliance.clone(),
    ));
    monitor.watch(health.clone());
    let _reporting = appliance.as_ref().map(|appliance| {
        appliance.watch(Running {
            session: session.clone(),
            membership: membership.clone(),
            health: health.clone(),
            ttp: ttp.clone(),
        })
    });

    let work = async {
        let mut workers = JoinSet::new();
        membership.start(&mut workers, folder.anchor()).await;
        workers.spawn(health.clone().compare_clocks());
        let Some(tpm) = tpm else {
            return first_panic(&mut workers).await;
        };
        let limits = &config.storage;
        let attester = Attester::new(
            membership.clone(),
            folder.clone(),
            tpm,
            limits.clone(),
            appliance.is_some(),
        );
        let Admitted { holder, suspects } = tokio::select! {
            admitted = attester.join() => admitted?,
            panic = first_panic(&mut workers) => return panic,
        };
        let repair = Repair::new(session.clone(), membership.clone(), &holder, limits);
        for vault in suspects {
            repair.suspect_rot(vault);
        }
        server.serve_vaults(&holder, repair.clone());
        monitor.watch_repair(repair.clone());
        // Only now, so that the swarm never hears of a store that is not served.
        let store = holder.store.clone();
        membership.start_holding(holder);
        workers.spawn(attester.keep_attesting());
        repair.start(&mut workers);
        tokio::select! {
            error = store.broken() => Err(match store.is_index_overwritten() {
                true => Restart("something has overwritten the index".into()).into(),
                false => error.into(),
            }),
            panic = first_panic(&mut workers) => panic,
        }
    };
    tokio::select! {
        outcome = work => outcome,
        error = run_ttp(ttp.as_deref(), appliance.as_deref(), stores) => Err(error),
        error = health.guard_folder(&folder) => Err(error),
        () = session.caller.endpoint.stopped() => anyhow::bail!("the network has stopped"),
    }
}

/// A worker ends only by panicking. A node without it would look healthy and not be.
async fn first_panic(workers: &mut JoinSet<()>) -> Result<()> {
    Ok(workers.join_next().await.transpose().map(drop)?)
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
async fn run_ttp(ttp: Option<&Ttp>, appliance: Option<&Appliance>, stores: bool) -> anyhow::Error {
    if let Some(ttp) = ttp {
        match outlive_ttp(ttp.run().await, appliance) {
            Err(error) => return error,
            Ok(None) => return std::future::pending().await,
            Ok(Some(())) => {}
        }
        const REMOVED: &str = "the root has removed this TTP";
        if !stores {
            // The new charter and the reply to the operator are still on their way.
            tokio::time::sleep(Duration::from_secs(1)).await;
            return anyhow::anyhow!("{REMOVED}, and it stores nothing");
        }
        tracing::warn!("{REMOVED}; it goes on as a storage node, and needs no [ttp] section");
    }
    std::future::pending().await
}
