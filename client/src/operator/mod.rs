//! The operator's side: orders to the TTP, signed with an operator's key, which work from any machine.
//! [`overview`] shows the whole swarm, and [`ttps`] changes who the TTPs are.

mod causes;
pub mod overview;
pub mod ttps;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use futures::{StreamExt, stream};
use shardkeep_protocol::{
    attest::Profile,
    file,
    founding::{NETWORK_FILE, OPERATOR_KEY},
    id::{NodeId, UserId},
    net::{CallError, Session},
    network::NetworkFile,
    policy::Terms,
    user::UserKeys,
    wire::{
        Denial, Drained, Inspection, MemberReport, Moves, Order, ProfileReport, TtpOp, TtpReply,
        VaultCounts,
        added::{
            AddedOp, AddedReply,
            appliance::{ApplianceOp, ApplianceReply, ApplianceStatus},
            enrolment::{EnrolmentOp, EnrolmentReply},
        },
    },
};
use tokio::time::timeout;

use crate::{Error, Result, connection::Link};

/// How many members are asked for their status at a time, and how long each has to answer.
const AT_ONCE: usize = 128;
const STATUS_DEADLINE: Duration = Duration::from_secs(20);

/// An operator's connection to one network.
pub struct Operator(Link);

impl Operator {
    /// `folder` holds the network file and the operator's key.
    pub async fn connect(folder: &Path) -> Result<Self> {
        let network = NetworkFile::load(&folder.join(NETWORK_FILE))?;
        let keys = UserKeys::new(file::read_secret(&folder.join(OPERATOR_KEY))?);
        Ok(Self(Link::open(network, keys.signing, vec![]).await?))
    }

    pub fn session(&self) -> &Session {
        &self.0.session
    }

    pub(crate) fn network(&self) -> &NetworkFile {
        &self.0.network
    }

    pub(crate) async fn order(&self, order: Order) -> Result<TtpReply> {
        self.0.ask_ttp(TtpOp::Order(order)).await
    }

    pub async fn register(&self, user: UserId) -> Result<()> {
        self.order(Order::Register { user }).await.map(drop)
    }

    pub async fn approve(&self, profile: Profile) -> Result<()> {
        self.order(Order::Approve(profile)).await.map(drop)
    }

    /// Without `force`, it fails while some node has no other profile.
    pub async fn withdraw(&self, profile: String, force: bool) -> Result<()> {
        self.order(Order::Withdraw { profile, force })
            .await
            .map(drop)
    }

    pub async fn profiles(&self) -> Result<Vec<ProfileReport>> {
        match self.order(Order::Profiles).await? {
            TtpReply::Profiles(profiles) => Ok(profiles),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }

    /// The names of the profiles that each member met when it last attested. A TTP of the first
    /// release cannot tell.
    pub async fn matches(&self) -> Result<Option<BTreeMap<NodeId, BTreeSet<String>>>> {
        let (session, op) = (self.session(), AddedOp::Enrolment(EnrolmentOp::Matches));
        let found = session.ask_leader(TtpOp::Confirm { vault: None }).await;
        let (leader, _) = found.map_err(Error::ttp)?;
        match session.caller.call_added(&leader, op).await {
            Ok(AddedReply::Enrolment(EnrolmentReply::Matches(groups))) => {
                let each = groups
                    .iter()
                    .flat_map(|(met, nodes)| nodes.iter().map(|node| (*node, met.clone())));
                Ok(Some(each.collect()))
            }
            Ok(_) => Err(Error::ttp(CallError::WRONG_REPLY)),
            Err(CallError::Denied(Denial::Malformed(_))) => Ok(None),
            Err(error) => Err(Error::ttp(error)),
        }
    }

    /// What those of `members` that are appliances, and that answer, say of themselves.
    pub async fn appliance_statuses(&self, members: &[NodeId]) -> Vec<ApplianceStatus> {
        self.pull_adverts().await;
        let session = self.session();
        let ask = async |node: NodeId| {
            let peer = session.directory().peer(node).ok()?;
            let call = session
                .caller
                .call_added(&peer, AddedOp::Appliance(ApplianceOp::Status));
            match timeout(STATUS_DEADLINE, call).await {
                Ok(Ok(AddedReply::Appliance(ApplianceReply::Status(status)))) => Some(*status),
                _ => None,
            }
        };
        let answers = stream::iter(members.iter().copied())
            .map(ask)
            .buffer_unordered(AT_ONCE);
        answers.filter_map(std::future::ready).collect().await
    }

    /// What a refused machine showed at its latest attempt.
    pub async fn inspect(&self, node: NodeId) -> Result<Inspection> {
        match self.order(Order::Inspect { node }).await? {
            TtpReply::Inspection(inspection) => Ok(*inspection),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }

    /// Bans a node, or lifts its ban.
    pub async fn ban(&self, node: NodeId, banned: bool) -> Result<()> {
        self.order(Order::Ban { node, banned }).await.map(drop)
    }

    pub async fn set_terms(&self, node: NodeId, terms: Terms) -> Result<()> {
        self.order(Order::Terms { node, terms }).await.map(drop)
    }

    /// `limit` is in bytes on the nodes' disks, parity included.
    pub async fn set_quota(&self, user: UserId, limit: Option<u64>) -> Result<()> {
        self.order(Order::Quota { user, limit }).await.map(drop)
    }

    /// Starts or cancels a drain. The TTP carries it out by itself.
    pub async fn drain(&self, node: NodeId, on: bool) -> Result<()> {
        self.order(Order::Drain { node, on }).await.map(drop)
    }

    pub async fn drained(&self, node: NodeId) -> Result<Drained> {
        match self.order(Order::Drained { node }).await? {
            TtpReply::Drained(report) => Ok(report),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }

    /// Starts one round of moves. Call it until the moves are over.
    pub async fn rebalance(&self) -> Result<Moves> {
        match self.order(Order::Rebalance).await? {
            TtpReply::Moves(moves) => Ok(moves),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }

    pub async fn vaults(&self) -> Result<VaultCounts> {
        match self.order(Order::Vaults).await? {
            TtpReply::Vaults(tally) => Ok(tally),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }

    pub async fn members(&self) -> Result<Vec<MemberReport>> {
        match self.order(Order::Members).await? {
            TtpReply::Members(members) => Ok(members),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }
}
