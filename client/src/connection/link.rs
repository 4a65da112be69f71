//! A session with a network, and the means to bring what it knows up to date.

use std::time::Duration;

use shardkeep_protocol::{
    directory::News,
    id::{Digest, VaultId},
    net::{CallError, Caller, Endpoint, Options, Session},
    network::NetworkFile,
    placement::Descriptor,
    signed::SigningKey,
    wire::{TtpOp, TtpReply},
};
use tokio::time::Instant;

use crate::{Error, Result};

/// A node that failed stays a last resort this long, so that it costs a command one wait.
const AVOID_FAILED_FOR: Duration = Duration::from_secs(600);

/// The nodes that a client with no cache dials before it knows which it needs.
const GUESSES: usize = 8;

/// A session, and the means to bring it up to date.
pub(crate) struct Link {
    pub(crate) session: Session,
    pub(crate) network: NetworkFile,
    refreshed: tokio::sync::Mutex<Instant>,
}

impl Link {
    /// `cached` adds places to try, and keeps a stale node from turning this client's knowledge back.
    pub(crate) async fn open(
        network: NetworkFile,
        key: SigningKey,
        cached: Vec<News>,
    ) -> Result<Self> {
        Self::open_for(network, key, cached, None).await
    }

    /// Also dials the likely holders of the vault with the name tag `wanted`, during the look-up.
    pub(super) async fn open_for(
        network: NetworkFile,
        key: SigningKey,
        cached: Vec<News>,
        wanted: Option<Digest>,
    ) -> Result<Self> {
        let endpoint = Endpoint::start(&Options {
            mdns: network.mdns,
            ..Options::default()
        })
        .map_err(Error::Network)?;
        let caller = Caller {
            endpoint,
            network: network.root,
            key,
        };
        let mut places = network.bootstrap.clone();
        let known =
            shardkeep_protocol::directory::Directory::from_news(network.root, cached.clone());
        places.extend(
            known
                .iter()
                .flat_map(|known| known.nodes())
                .flat_map(|peer| peer.advert.addresses.clone()),
        );
        if let Some(known) = &known {
            let is_wanted =
                |vault: &Descriptor| Some(vault.name_tag) == wanted && known.is_named(vault);
            let placements = known.placements().filter(|p| is_wanted(&p.vault));
            for holder in placements.flat_map(|placement| placement.log_group().holders()) {
                if let Ok(peer) = known.peer(holder) {
                    caller.endpoint.expect(&peer.advert.addresses, 1);
                }
            }
        }
        if wanted.is_some() && known.is_none() {
            // In a small swarm these are the holders.
            caller.endpoint.expect(&network.bootstrap, GUESSES);
        }
        let mut directory = caller.bootstrap(&places, network.mdns).await?;
        directory.learn_all(cached);
        Ok(Self {
            session: Session::new(caller, directory, AVOID_FAILED_FOR),
            network,
            refreshed: Instant::now().into(),
        })
    }

    /// Asks the swarm for news. Calls that overlap share one round.
    pub(crate) async fn refresh(&self, vaults: &[VaultId]) {
        let asked = Instant::now();
        let mut refreshed = self.refreshed.lock().await;
        if *refreshed <= asked {
            self.session
                .rediscover(&self.network.bootstrap, vaults)
                .await;
            *refreshed = Instant::now();
        }
    }

    /// Asks the TTP, and once more after fresh news in case it has restarted.
    pub(crate) async fn ask_ttp(&self, op: TtpOp) -> Result<TtpReply> {
        match self.session.ask_ttp(op.clone()).await {
            Err(CallError::Net(_)) => {
                self.refresh(&[]).await;
                self.session.ask_ttp(op).await.map_err(Error::ttp)
            }
            outcome => outcome.map_err(Error::ttp),
        }
    }
}
