//! Orders to the TTP, signed with an operator's key. They work from any machine.

use std::path::Path;

use shardkeep_protocol::{
    attest::Profile,
    file,
    founding::{NETWORK_FILE, OPERATOR_KEY},
    id::UserId,
    net::{CallError, Session},
    network::NetworkFile,
    user::UserKeys,
    wire::{MemberReport, Order, TtpOp, TtpReply},
};

use crate::{Error, Result, client::Link};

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

    async fn order(&self, order: Order) -> Result<TtpReply> {
        self.0.ask_ttp(TtpOp::Order(order)).await
    }

    pub async fn register(&self, user: UserId) -> Result<()> {
        self.order(Order::Register { user }).await.map(drop)
    }

    pub async fn approve(&self, profile: Profile) -> Result<()> {
        self.order(Order::Approve(profile)).await.map(drop)
    }

    pub async fn members(&self) -> Result<Vec<MemberReport>> {
        match self.order(Order::Members).await? {
            TtpReply::Members(members) => Ok(members),
            _ => Err(Error::ttp(CallError::WRONG_REPLY)),
        }
    }
}
