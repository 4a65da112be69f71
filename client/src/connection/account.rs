//! One user's connection to one network, and the descriptors of the vaults that they own.

use std::sync::Arc;

use futures::future::BoxFuture;
use shardkeep_protocol::{
    id::{Digest, Nonce, VaultId},
    log::Closing,
    net::{CallError, Session},
    placement::{Descriptor, Placement},
    policy::Policy,
    stripe::Code,
    text,
    user::UserKeys,
    wire::TtpOp,
};

use super::link::Link;
use crate::{Error, Home, Result};

const MAX_NAME: usize = 128;

#[derive(Clone)]
pub(crate) struct Account(Arc<Inner>);

struct Inner {
    home: Home,
    keys: UserKeys,
    link: Arc<Link>,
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

impl Account {
    /// Naming the `vault` that will be opened next saves a round of handshakes.
    pub(crate) fn connect(home: Home, vault: Option<&str>) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let (keys, network) = (home.keys()?, home.network()?);
            let cached = home
                .cached(&format!("{}.directory", network.root))
                .unwrap_or_default();
            let wanted = vault.map(|name| name_tag(&keys, name));
            let link = Link::open_for(network, keys.signing.clone(), cached, wanted).await?;
            let account = Self(Arc::new(Inner {
                home,
                keys,
                link: link.into(),
            }));
            account.cache_directory();
            Ok(account)
        })
    }

    pub(crate) fn session(&self) -> &Session {
        &self.0.link.session
    }

    pub(crate) fn keys(&self) -> &UserKeys {
        &self.0.keys
    }

    pub(crate) fn home(&self) -> &Home {
        &self.0.home
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.0.link
    }

    pub(crate) fn cache_directory(&self) {
        let name = format!("{}.directory", self.session().caller.network);
        self.home().update_cache(&name, || {
            Some(
                self.session()
                    .directory()
                    .news_for_user(self.keys().id(), &[]),
            )
        });
    }

    /// Has the TTP place a new copy.
    pub(crate) async fn create(
        &self,
        descriptor: Descriptor,
        policy: Option<Policy>,
    ) -> Result<Arc<Placement>> {
        let id = descriptor.id();
        self.link()
            .ask_ttp(TtpOp::CreateVault(descriptor, policy))
            .await?;
        self.cache_directory();
        let placement = self.session().directory().placement(id);
        placement.ok_or(Error::ttp(CallError::WRONG_REPLY))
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

    pub(crate) fn all_placements(&self) -> Vec<Arc<Placement>> {
        let directory = self.session().directory();
        directory
            .vaults_of(self.keys().id())
            .filter_map(|vault| directory.placement(vault))
            .collect()
    }

    /// The owner's order to erase `vault`, as far as the TTP has told of one.
    pub(crate) fn closing_of(&self, vault: VaultId) -> Option<Closing> {
        let (_, order) = self.session().directory().order_to_erase(vault)?;
        order.closing()
    }
}
