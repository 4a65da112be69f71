//! The root's say over the TTPs: adding, removing and withdrawing them, and replacing them all.

use std::{path::Path, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use serde::{Serialize, Serializer};
use shardkeep_protocol::{
    directory::{Directory, News},
    file::{self, FileError},
    founding::{self, NewTtp},
    id::{NetworkId, NodeId, TtpKey},
    limits::MAX_TTPS,
    net::{CallError, Multiaddr, Session},
    network::{Charter, NetworkFile, Root},
    signed::{Signed, SigningKey},
    wire::{Op, Order, Recovery, Role, TtpOp, TtpReply},
};
use tokio::time::timeout;

use super::Operator;
use crate::{Error, Result, connection::Link};

/// A TTP or node that takes longer than this to answer counts as down.
const DEADLINE: Duration = Duration::from_secs(3);

/// One TTP that the charter names.
#[derive(Clone, Debug, Serialize)]
pub struct TtpReport {
    pub key: TtpKey,
    /// What it says of itself, or `None` if it does not answer.
    #[serde(serialize_with = "role_or_down")]
    pub role: Option<Role>,
    /// The storage node on the same machine.
    pub node: Option<NodeId>,
    pub address: Option<Multiaddr>,
}

impl TtpReport {
    /// Its role, or that it is down.
    pub fn state(&self) -> String {
        self.role.map_or("down".into(), |role| role.to_string())
    }
}

fn role_or_down<S: Serializer>(role: &Option<Role>, to: S) -> std::result::Result<S::Ok, S::Error> {
    match role {
        Some(role) => role.serialize(to),
        None => to.serialize_str("down"),
    }
}

/// Reads the root's recovery phrase, and checks that it is that of `network`.
pub fn read_root(path: &Path, network: NetworkId) -> Result<Root> {
    let root = Root(file::read_secret(path)?);
    if root.signing().public::<NetworkId>() != network {
        return Err(FileError::invalid(path, "that is not the root key of this network").into());
    }
    Ok(root)
}

fn charter(session: &Session) -> Charter {
    Charter::clone(&session.directory().network().charter)
}

async fn ask_roles(link: &Link) -> Vec<TtpReport> {
    link.refresh(&[]).await;
    let session = &link.session;
    let ask = async |key| {
        let ttp = session.directory().ttp(key).cloned();
        let answer = match &ttp {
            Some(ttp) => timeout(DEADLINE, session.ask_one_ttp(ttp, TtpOp::Role))
                .await
                .ok(),
            None => None,
        };
        TtpReport {
            key,
            role: match answer {
                Some(Ok(TtpReply::Role(role))) => Some(role),
                _ => None,
            },
            node: ttp.as_ref().and_then(|ttp| ttp.node()),
            address: ttp.and_then(|ttp| ttp.advert.addresses.first().cloned()),
        }
    };
    join_all(charter(session).ttps.into_iter().map(ask)).await
}

impl Operator {
    /// Asks each serving TTP for its role. It needs no leader.
    pub async fn ttps(&self) -> Vec<TtpReport> {
        ask_roles(&self.0).await
    }

    pub fn charter(&self) -> Charter {
        charter(self.session())
    }

    /// Names a new TTP in the charter, and writes its keys to `folder`, which must not exist.
    pub async fn add_ttp(&self, root: &Root, folder: &Path) -> Result<TtpKey> {
        if folder.exists() {
            return Err(
                FileError::invalid(folder, "it exists; a new TTP needs a new folder").into(),
            );
        }
        let ttp = NewTtp::random();
        let add = |charter: &mut Charter| {
            charter.ttps.push(ttp.key());
            match charter.ttps.len() > MAX_TTPS {
                true => Err(format!("a network has at most {MAX_TTPS} TTPs")),
                false => Ok(()),
            }
        };
        // The folder is written last, so that it never holds a charter which did not pass.
        file::create_private_folder(folder)?;
        let charter = self.amend(root, add).await;
        let charter = charter.inspect_err(|_| drop(std::fs::remove_dir(folder)))?;
        ttp.save(folder, root, &charter)?;
        Ok(ttp.key())
    }

    /// Takes a TTP's vote and office away. What it signed stays good.
    pub async fn remove_ttp(&self, root: &Root, key: TtpKey) -> Result<()> {
        let remove = |charter: &mut Charter| {
            drop_from_charter(charter, key)?;
            charter.removed.push(key);
            Ok(())
        };
        self.amend(root, remove).await.map(drop)
    }

    /// Makes all that a TTP's key has signed void, and removes that TTP if it still serves.
    pub async fn withdraw_ttp(&self, root: &Root, key: TtpKey) -> Result<()> {
        let withdraw = |charter: &mut Charter| drop_from_charter(charter, key);
        self.amend(root, withdraw).await.map(drop)
    }

    async fn amend(
        &self,
        root: &Root,
        change: impl FnOnce(&mut Charter) -> std::result::Result<(), String>,
    ) -> Result<Signed<Charter>> {
        // The node that answered first may not have the latest charter.
        self.0.refresh(&[]).await;
        let mut next = self.charter();
        change(&mut next).map_err(Error::Invalid)?;
        (next.succeeds, next.serial) = (next.edition(), next.serial + 1);
        let next = root.signing().sign(&next);
        self.order(Order::Amend(next.clone())).await?;
        Ok(next)
    }

    /// Ends a recovery if enough nodes have testified, or regardless with `force`.
    pub async fn resume(&self, force: bool) -> Result<Recovery> {
        match self.order(Order::Resume { force }).await? {
            TtpReply::Recovery(recovery) => Ok(recovery),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }
}

fn drop_from_charter(charter: &mut Charter, key: TtpKey) -> std::result::Result<(), String> {
    if !charter.honours(key) {
        return Err(format!("the charter names no TTP {}", key.short()));
    }
    charter.ttps.retain(|ttp| *ttp != key);
    charter.removed.retain(|ttp| *ttp != key);
    match charter.ttps.is_empty() {
        true => Err("that is the last TTP; add another first".into()),
        false => Ok(()),
    }
}

/// Removes every TTP of `network`, and writes keys for `ttps` new ones and a new operator to
/// `folder`. Unless `force` is set, it refuses while a TTP leads.
pub async fn recover(
    network: NetworkFile,
    root: &Root,
    folder: &Path,
    ttps: usize,
    force: bool,
) -> Result<()> {
    let link = Link::open(network.clone(), SigningKey::random(), vec![]).await?;
    let (session, caller) = (&link.session, &link.session.caller);
    let nearby = caller.endpoint.discovered().borrow().clone();
    let places = || network.bootstrap.iter().chain(&nearby);
    let lookups = places().map(|address| timeout(DEADLINE, caller.lookup(address, &[])));
    let mut charters = vec![charter(session)];
    for news in join_all(lookups).await.into_iter().flatten().flatten() {
        let told = Directory::from_news(network.root, news.clone());
        charters.extend(told.map(|told| Charter::clone(&told.network().charter)));
        session.learn_all(news);
    }
    let roles = ask_roles(&link).await;
    if !force && roles.iter().any(|ttp| ttp.role.is_some_and(Role::leads)) {
        return Err(Error::invalid(
            "a TTP still leads this network; use `shardkeep ttp add` and `remove`, or --force to replace them all",
        ));
    }
    let charter = founding::refound(folder, root, &network, &latest(charters), ttps)?;
    // The new TTPs spread it too. Telling the nodes now makes a second recovery follow this one.
    let tell = async |address| {
        let connection = caller.endpoint.dial(address).await?;
        let news = Op::Learn(vec![News::Charter(charter.clone())]);
        caller.call(&connection, news, Bytes::new()).await
    };
    let told = join_all(places().map(|address| timeout(DEADLINE, tell(address)))).await;
    match told.into_iter().flatten().any(|outcome| outcome.is_ok()) {
        true => Ok(()),
        false => Err(Error::invalid(
            "no node took the new charter; delete the new folder, and try again",
        )),
    }
}

/// The latest of `charters`, with the TTPs of any that an earlier attempt at recovery overlooked.
fn latest(mut charters: Vec<Charter>) -> Charter {
    charters.sort_by_key(Charter::edition);
    let mut latest = charters.remove(charters.len() - 1);
    if let Some(missed) = charters.iter().rfind(|other| latest.overlooks(other)) {
        latest.removed = [&missed.removed[..], &missed.ttps].concat();
    }
    latest
}
