//! The requests that a TTP answers, and who may make each.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use shardkeep_protocol::{
    id::{NodeId, PeerKey, UserId, VaultId},
    log::{Ending, Record},
    signed::Signed,
    time::Timestamp,
    wire::{
        Denial, Order, TtpOp, TtpReply,
        added::{AddedOp, enrolment::EnrolmentReply, health::HealthReply, names::NamesOp},
    },
};
use tokio::time::timeout;

use super::{
    Ttp,
    state::{Command, EnrolmentChange, SettingChange},
};
use crate::signer::Signer;

/// How long the other TTPs have to say which commands they know.
const ANSWER_DEADLINE: Duration = Duration::from_secs(3);

impl Ttp {
    pub async fn answer(
        &self,
        from: PeerKey,
        signer: Signer,
        op: TtpOp,
    ) -> Result<TtpReply, Denial> {
        match op {
            TtpOp::Role => return Ok(TtpReply::Role(self.role())),
            TtpOp::Clock => return Ok(TtpReply::Clock(Timestamp::now())),
            _ => self.ensure_leading(&op).await?,
        }
        match (signer, op) {
            (Signer::Peer(_), TtpOp::Testify { facts, done }) if self.is_recovering() => {
                self.take_facts(facts, done)
            }
            (_, TtpOp::Confirm { vault }) => {
                let news = self
                    .session
                    .directory()
                    .news_for_user(UserId::default(), vault.as_slice());
                Ok(TtpReply::News(news))
            }
            (Signer::Peer(_), TtpOp::Identify(identity)) => {
                self.admission.challenge(from, &identity)
            }
            (Signer::Peer(_), TtpOp::Prove(evidence)) => {
                self.admission.check_quote(from, &evidence).await
            }
            (Signer::Peer(_), TtpOp::Heartbeat(advert)) => self.leader.heartbeat(from, advert),

            (Signer::User(user), TtpOp::CreateVault(vault, policy)) if vault.owner == user => {
                self.leader.create_vault(vault, policy).await
            }
            (Signer::User(user), TtpOp::Market) => self.leader.market(user),
            (Signer::User(user), TtpOp::Grow { vault }) if self.knows(user, vault) => {
                self.leader.grow(&*self.leader.placement(vault)?).await?;
                Ok(TtpReply::News(
                    self.session.directory().news_for_user(user, &[]),
                ))
            }
            (Signer::User(owner), TtpOp::Replan { vault, policy })
                if self.leader.placement(vault)?.vault.owner == owner =>
            {
                let moves = self
                    .leader
                    .replan(self.leader.placement(vault)?, policy)
                    .await?;
                Ok(TtpReply::Moves(moves))
            }
            (Signer::User(owner), TtpOp::Invite { vault, user })
                if self.leader.placement(vault)?.vault.owner == owner =>
            {
                self.invite(user, vault).await?;
                Ok(TtpReply::News(vec![]))
            }
            (Signer::User(owner), TtpOp::Withdraw { vault, user })
                if self.leader.placement(vault)?.vault.owner == owner =>
            {
                self.replica
                    .decide(Command::Withdraw { user, vault })
                    .await?;
                Ok(TtpReply::News(vec![]))
            }
            (Signer::User(owner), TtpOp::Name { vault })
                if self.leader.placement(vault)?.vault.owner == owner =>
            {
                self.replica.decide(Command::Name { vault }).await?;
                Ok(TtpReply::News(
                    self.session.directory().news_for_user(owner, &[]),
                ))
            }
            (Signer::User(owner), TtpOp::Close { vault, order })
                if self.leader.placement(vault)?.vault.owner == owner =>
            {
                self.close(vault, order).await?;
                Ok(TtpReply::News(
                    self.session.directory().news_for_user(owner, &[]),
                ))
            }
            (Signer::User(user), TtpOp::Report { vault, nodes }) => {
                self.report(user, vault, &nodes)
            }
            (_, TtpOp::Order(order)) if signer.is_operator(&self.session) => {
                self.carry_out_order(order).await
            }
            _ => Err(Denial::Forbidden),
        }
    }

    /// The profiles that the admitted nodes meet.
    pub fn matches(&self) -> Result<EnrolmentReply, Denial> {
        self.leads().ok_or_else(|| self.replica.not_leader())?;
        let groups = self.replica.state().nodes_by_profiles();
        Ok(EnrolmentReply::Matches(groups.into_iter().collect()))
    }

    pub async fn examine_vaults(&self) -> Result<HealthReply, Denial> {
        self.leads().ok_or_else(|| self.replica.not_leader())?;
        Ok(self.leader.examine_vaults().await)
    }

    /// The caller has made sure that the vault's owner asks for it.
    pub async fn salvage(&self, vault: VaultId) -> Result<(), Denial> {
        // A new leader has yet to hear from the swarm, and would take everybody for absent.
        if !self.term.borrow().is_some_and(|term| term.settled) {
            return Err(self.replica.not_leader());
        }
        self.leader.salvage(vault).await
    }

    /// Answers another TTP's Raft message.
    pub async fn answer_raft(&self, from: PeerKey, message: &[u8]) -> Result<Bytes, Denial> {
        self.replica.receive(from, message).await
    }

    /// Whether every other TTP can replay [`Command::InviteExtra`]. One that cannot would stop at it.
    async fn all_know_extra_invitations(&self) -> bool {
        let (caller, ttps) = {
            let directory = self.session.directory();
            let keys = directory.network().charter.ttps.iter();
            let ttps = Vec::from_iter(keys.map(|key| directory.ttp(*key).cloned()));
            (&self.session.caller, ttps)
        };
        let answers = ttps.into_iter().map(|ttp| async move {
            let Some(ttp) = ttp else { return false };
            let ask = caller.call_added(&ttp, AddedOp::Names(NamesOp::KnowsExtraInvitations));
            ttp.key == caller.endpoint.peer()
                || matches!(timeout(ANSWER_DEADLINE, ask).await, Ok(Ok(_)))
        });
        !join_all(answers).await.contains(&false)
    }

    /// Only a leader answers. Before it acts on its state, it makes sure that it still is one, and
    /// that it has heard from the swarm.
    async fn ensure_leading(&self, op: &TtpOp) -> Result<(), Denial> {
        let start = self.leads().ok_or_else(|| self.replica.not_leader())?;
        match op {
            TtpOp::Testify { .. } => return Ok(()),
            TtpOp::Order(Order::Resume { .. }) => {}
            // That includes a new charter: withdrawing a key now would void the facts to be recovered.
            _ if self.is_recovering() => return Err(Denial::Recovering(start)),
            TtpOp::Heartbeat(_) | TtpOp::Identify(_) => return Ok(()),
            TtpOp::Prove(_) | TtpOp::Confirm { .. } => {}
            _ => {
                let mut term = self.term.subscribe();
                let _ = term.wait_for(|r| r.is_none_or(|r| r.settled)).await;
            }
        }
        self.replica.confirm().await?;
        let is_same_term = self.leads() == Some(start);
        is_same_term
            .then_some(())
            .ok_or_else(|| self.replica.not_leader())
    }

    /// Whether `user` owns `vault`, or was invited to it and not revoked.
    fn knows(&self, user: UserId, vault: VaultId) -> bool {
        let is_withdrawn = self.replica.state().withdrawn.contains(&(user, vault));
        let directory = self.session.directory();
        !is_withdrawn && directory.vaults_of(user).any(|known| known == vault)
    }

    /// Anybody can use up the invitations that [`Command::Invite`] allows a user.
    async fn invite(&self, user: UserId, vault: VaultId) -> Result<(), Denial> {
        let (plain, extra) = (
            Command::Invite { user, vault },
            Command::InviteExtra { user, vault },
        );
        let Err(why) = self.replica.state().check(&plain) else {
            return self.replica.decide(plain).await;
        };
        self.replica
            .state()
            .check(&extra)
            .map_err(Denial::Rejected)?;
        if !self.all_know_extra_invitations().await {
            return Err(Denial::Rejected(format!(
                "{why} while a TTP is down or not upgraded"
            )));
        }
        self.replica.decide(extra).await
    }

    /// An order to discard a standby comes too late once that has taken over: it is the vault now.
    async fn close(&self, vault: VaultId, order: Signed<Record>) -> Result<(), Denial> {
        let descriptor = &self.leader.placement(vault)?.vault;
        let closing = order
            .clone()
            .check(descriptor)
            .ok()
            .and_then(|order| order.closing());
        if closing.is_some_and(|closing| closing.ending == Ending::Discarded)
            && self.replica.state().names.is_named(descriptor)
        {
            return Err(Denial::Rejected(
                "that copy has taken over meanwhile".into(),
            ));
        }
        self.replica.decide(Command::Close { vault, order }).await
    }

    fn report(&self, user: UserId, vault: VaultId, nodes: &[NodeId]) -> Result<TtpReply, Denial> {
        let placement = self.leader.placement(vault)?;
        if !self.knows(user, vault) {
            return Err(Denial::Forbidden);
        }
        self.leader.follow_up_report(user, &placement, nodes);
        Ok(TtpReply::News(vec![]))
    }

    async fn carry_out_order(&self, order: Order) -> Result<TtpReply, Denial> {
        let command = match order {
            Order::Members => return Ok(TtpReply::Members(self.members())),
            Order::Resume { force } => return self.resume(force).await,
            Order::Amend(charter) => {
                self.replica.amend(charter).await?;
                return Ok(TtpReply::News(self.session.directory().ttp_news()));
            }
            Order::Register { user } => Command::Register { user },
            Order::Approve(profile) => Command::Enrolment(EnrolmentChange::Approve(profile)),
            Order::Withdraw {
                profile: name,
                force,
            } => Command::Enrolment(EnrolmentChange::Withdraw { name, force }),
            Order::Profiles => {
                return Ok(TtpReply::Profiles(self.replica.state().profile_reports()));
            }
            Order::Ban { node, banned } => {
                self.admission.attempts().forget(node);
                Command::Enrolment(EnrolmentChange::Ban { node, banned })
            }
            Order::Inspect { node } => return self.admission.inspect(node),
            Order::Terms { node, terms } => Command::Setting(SettingChange::Terms { node, terms }),
            Order::Quota { user, limit } => Command::Setting(SettingChange::Limit { user, limit }),
            Order::Drain { node, on } => Command::Setting(SettingChange::Drain { node, on }),
            Order::Drained { node: id } => {
                return self.leader.drained(id).await.map(TtpReply::Drained);
            }
            Order::Vaults => return Ok(TtpReply::Vaults(self.leader.vault_counts().await)),
            Order::Rebalance => return self.leader.rebalance().await.map(TtpReply::Moves),
        };
        self.replica.decide(command).await?;
        Ok(TtpReply::News(vec![]))
    }
}
