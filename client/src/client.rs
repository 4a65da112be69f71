//! One user's connection to one network, and the vaults that they own.

use std::{sync::Arc, time::Duration};

use shardkeep_protocol::{
    directory::News,
    id::{Digest, Nonce, VaultId},
    net::{CallError, Caller, Endpoint, Options, Session},
    network::NetworkFile,
    placement::{Descriptor, Placement},
    policy::Policy,
    signed::SigningKey,
    stripe::Code,
    text,
    user::UserKeys,
    wire::{TtpOp, TtpReply},
};
use tokio::time::Instant;

use crate::{Error, Home, Result, Vault};

/// A node that failed stays a last resort this long, so that it costs a command one wait.
const GRUDGE: Duration = Duration::from_secs(600);
/// The nodes that a client with no cache dials before it knows which it needs.
const GUESSES: usize = 8;
const MAX_NAME: usize = 128;

#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    home: Home,
    keys: UserKeys,
    link: Link,
}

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
    async fn open_for(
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
            session: Session::new(caller, directory, GRUDGE),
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

pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && text::escape(name.as_bytes()) == name
        && !name.contains([':', '/'])
        && name.trim() == name
}

fn name_tag(keys: &UserKeys, name: &str) -> Digest {
    let tag = keys.seed.derive("shardkeep 1 name tag", name.as_bytes());
    Digest::from_bytes(*tag.expose())
}

impl Client {
    pub async fn connect(home: Home) -> Result<Self> {
        Self::connect_for(home, None).await
    }

    /// Naming the `vault` that will be opened next saves a round of handshakes.
    pub async fn connect_for(home: Home, vault: Option<&str>) -> Result<Self> {
        let (keys, network) = (home.keys()?, home.network()?);
        let cached = home
            .cached(&format!("{}.directory", network.root))
            .unwrap_or_default();
        let wanted = vault.map(|name| name_tag(&keys, name));
        let link = Link::open_for(network, keys.signing.clone(), cached, wanted).await?;
        let client = Self(Arc::new(Inner { home, keys, link }));
        client.cache_directory();
        Ok(client)
    }

    pub fn session(&self) -> &Session {
        &self.0.link.session
    }

    pub fn keys(&self) -> &UserKeys {
        &self.0.keys
    }

    pub(crate) fn home(&self) -> &Home {
        &self.0.home
    }

    pub(crate) fn link(&self) -> &Link {
        &self.0.link
    }

    pub(crate) fn cache_directory(&self) {
        let name = format!("{}.directory", self.session().caller.network);
        self.home().update_cache(&name, || {
            Some(self.session().directory().briefing(self.keys().id(), &[]))
        });
    }

    pub async fn create_vault(
        &self,
        name: &str,
        code: Code,
        policy: Option<Policy>,
    ) -> Result<Vault> {
        let vault = self.create(self.describe(name, code)?, policy).await?;
        self.bind_own(name);
        Ok(vault)
    }

    pub(crate) async fn create(
        &self,
        descriptor: Descriptor,
        policy: Option<Policy>,
    ) -> Result<Vault> {
        let id = descriptor.id();
        self.link()
            .ask_ttp(TtpOp::CreateVault(descriptor, policy))
            .await?;
        self.cache_directory();
        let placement = self.session().directory().placement(id);
        Ok(Vault::new(
            self.clone(),
            placement.ok_or(Error::ttp(CallError::WRONG_REPLY))?,
        ))
    }

    /// A new vault's descriptor. Only this user can read the name in it.
    pub(crate) fn describe(&self, name: &str, code: Code) -> Result<Descriptor> {
        if !is_valid_name(name) {
            return Err(Error::invalid(format!(
                "a vault's name has 1 to {MAX_NAME} bytes, with no `:`, `/`, `\\`, control character or outer space"
            )));
        }
        let (owner, seed) = (self.keys().id(), &self.keys().seed);
        let mut vault = Descriptor {
            owner,
            salt: Nonce::random(),
            code,
            name_tag: name_tag(self.keys(), name),
            name: Default::default(),
            twin_of: None,
        };
        vault.name = seed
            .derive("shardkeep 1 vault name", vault.id().as_bytes())
            .seal(b"", name.as_bytes())
            .into();
        Ok(vault)
    }

    /// The name of one of this user's own vaults.
    pub(crate) fn own_name(&self, vault: &Descriptor) -> Option<String> {
        let key = self
            .keys()
            .seed
            .derive("shardkeep 1 vault name", vault.id().as_bytes());
        String::from_utf8(key.open(b"", &vault.name).ok()?).ok()
    }

    /// The copies that go by their names.
    pub(crate) fn placements(&self) -> Vec<Arc<Placement>> {
        let mut named = self.all_placements();
        named.retain(|placement| self.session().directory().is_named(&placement.vault));
        // The TTP names a successor first, and closes the copy before it next.
        let replaced: Vec<_> = (named.iter())
            .filter_map(|p| Some((p.vault.owner, p.vault.twin_of?)))
            .collect();
        named.retain(|p| !replaced.contains(&(p.vault.owner, p.id())));
        named
    }

    /// The user's own vaults, with their twins and the copies that wait to be erased.
    pub(crate) fn own_copies(&self) -> Vec<Vault> {
        let all = self.all_placements().into_iter();
        let own = all.filter(|placement| placement.vault.owner == self.keys().id());
        own.map(|p| Vault::new(self.clone(), p)).collect()
    }

    fn all_placements(&self) -> Vec<Arc<Placement>> {
        let directory = self.session().directory();
        directory
            .vaults_of(self.keys().id())
            .filter_map(|vault| directory.placement(vault))
            .collect()
    }
}
