//! The requests that a TTP answers, and who may make each.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::future::join_all;
use shardkeep_protocol::{
    directory::News,
    id::{NodeId, PeerKey, UserId, VaultId},
    log::{Ending, Record},
    membership::Advert,
    placement::{Descriptor, FOUNDING, Placement},
    policy::{Policy, Roster},
    signed::Signed,
    time::Timestamp,
    wire::{
        Denial, MemberReport, MemberState, Order, Pulse, TtpOp, TtpReply,
        added::{AddedOp, names::NamesOp},
    },
};
use tokio::time::timeout;

use super::{Ttp, enrolment::Ruling, estate::Change, state::Command};
use crate::{node::Node, serve::Signer};

/// The most nodes that a client plans over. They fit in one message.
const MAX_MARKET: usize = 8192;
/// How long the other TTPs have to say which commands they know.
const ROLL_CALL: Duration = Duration::from_secs(3);

pub async fn answer(
    node: &Arc<Node>,
    from: PeerKey,
    signer: Signer,
    op: TtpOp,
) -> Result<TtpReply, Denial> {
    let ttp = node.ttp.as_ref().ok_or(Denial::NotTtp)?;
    match op {
        TtpOp::Role => return Ok(TtpReply::Role(ttp.role())),
        TtpOp::Clock => return Ok(TtpReply::Clock(Timestamp::now())),
        _ => ttp.be_fit_for(&op).await?,
    }
    match (signer, op) {
        (Signer::Peer(_), TtpOp::Testify { facts, done }) if ttp.is_recovering() => {
            ttp.hear(node, facts, done)
        }
        (_, TtpOp::Confirm { vault }) => {
            let briefing = node
                .session
                .directory()
                .briefing(UserId::default(), vault.as_slice());
            Ok(TtpReply::News(briefing))
        }
        (Signer::Peer(_), TtpOp::Identify(identity)) => ttp.identify(node, from, &identity),
        (Signer::Peer(_), TtpOp::Prove(evidence)) => ttp.prove(node, from, &evidence).await,
        (Signer::Peer(_), TtpOp::Heartbeat(advert)) => ttp.heartbeat(node, from, advert),

        (Signer::User(user), TtpOp::CreateVault(vault, policy)) if vault.owner == user => {
            ttp.create_vault(node, vault, policy).await
        }
        (Signer::User(user), TtpOp::Market) => ttp.market(user),
        (Signer::User(user), TtpOp::Grow { vault }) if ttp.knows(node, user, vault) => {
            ttp.grow(node, &*ttp.placement(vault)?).await?;
            Ok(TtpReply::News(node.session.directory().briefing(user, &[])))
        }
        (Signer::User(owner), TtpOp::Replan { vault, policy })
            if ttp.placement(vault)?.vault.owner == owner =>
        {
            let moves = ttp.replan(node, ttp.placement(vault)?, policy).await?;
            Ok(TtpReply::Moves(moves))
        }
        (Signer::User(owner), TtpOp::Invite { vault, user })
            if ttp.placement(vault)?.vault.owner == owner =>
        {
            ttp.invite(node, user, vault).await?;
            Ok(TtpReply::News(vec![]))
        }
        (Signer::User(owner), TtpOp::Withdraw { vault, user })
            if ttp.placement(vault)?.vault.owner == owner =>
        {
            ttp.decide(node, Command::Withdraw { user, vault }).await?;
            Ok(TtpReply::News(vec![]))
        }
        (Signer::User(owner), TtpOp::Name { vault })
            if ttp.placement(vault)?.vault.owner == owner =>
        {
            ttp.decide(node, Command::Name { vault }).await?;
            Ok(TtpReply::News(
                node.session.directory().briefing(owner, &[]),
            ))
        }
        (Signer::User(owner), TtpOp::Close { vault, order })
            if ttp.placement(vault)?.vault.owner == owner =>
        {
            ttp.close(node, vault, order).await?;
            Ok(TtpReply::News(
                node.session.directory().briefing(owner, &[]),
            ))
        }
        (Signer::User(user), TtpOp::Report { vault, nodes }) => {
            ttp.report(node, user, vault, &nodes)
        }
        (Signer::User(user), TtpOp::Order(order)) if is_operator(node, user) => {
            ttp.obey(node, order).await
        }
        _ => Err(Denial::Forbidden),
    }
}

/// Whether every other TTP can replay [`Command::InviteExtra`]. One that cannot would stop at it.
async fn all_know_extra_invitations(node: &Node) -> bool {
    let (caller, ttps) = {
        let directory = node.session.directory();
        let keys = directory.network().charter.ttps.iter();
        let ttps = Vec::from_iter(keys.map(|key| directory.ttp(*key).cloned()));
        (&node.session.caller, ttps)
    };
    let answers = ttps.into_iter().map(|ttp| async move {
        let Some(ttp) = ttp else { return false };
        let ask = caller.call_added(&ttp, AddedOp::Names(NamesOp::KnowsExtraInvitations));
        ttp.key == caller.endpoint.peer() || matches!(timeout(ROLL_CALL, ask).await, Ok(Ok(_)))
    });
    !join_all(answers).await.contains(&false)
}

fn is_operator(node: &Node, user: UserId) -> bool {
    node.session
        .directory()
        .network()
        .charter
        .operators
        .contains(&user)
}

impl Ttp {
    /// Only a leader answers. Before it acts on its state, it makes sure that it still is one, and
    /// that it has heard from the swarm.
    async fn be_fit_for(&self, op: &TtpOp) -> Result<(), Denial> {
        let start = self.leads().ok_or_else(|| self.council.not_leader())?;
        match op {
            TtpOp::Testify { .. } => return Ok(()),
            TtpOp::Order(Order::Resume { .. }) => {}
            // That includes a new charter: withdrawing a key now would void the facts to be recovered.
            _ if self.is_recovering() => return Err(Denial::Recovering(start)),
            TtpOp::Heartbeat(_) | TtpOp::Identify(_) => return Ok(()),
            TtpOp::Prove(_) | TtpOp::Confirm { .. } => {}
            _ => {
                let mut reign = self.reign.subscribe();
                let _ = reign.wait_for(|r| r.is_none_or(|r| r.settled)).await;
            }
        }
        self.council.confirm().await?;
        let is_same_reign = self.leads() == Some(start);
        is_same_reign
            .then_some(())
            .ok_or_else(|| self.council.not_leader())
    }

    /// Whether `user` owns `vault`, or was invited to it and not revoked.
    fn knows(&self, node: &Node, user: UserId, vault: VaultId) -> bool {
        let is_withdrawn = self.state.read().withdrawn.contains(&(user, vault));
        let directory = node.session.directory();
        !is_withdrawn && directory.vaults_of(user).any(|known| known == vault)
    }

    fn placement(&self, vault: VaultId) -> Result<Arc<Placement>, Denial> {
        self.state
            .read()
            .vaults
            .get(&vault)
            .cloned()
            .ok_or(Denial::Rejected("there is no such vault".into()))
    }

    /// Anybody can use up the invitations that [`Command::Invite`] allows a user.
    async fn invite(&self, node: &Node, user: UserId, vault: VaultId) -> Result<(), Denial> {
        let (plain, extra) = (
            Command::Invite { user, vault },
            Command::InviteExtra { user, vault },
        );
        let Err(why) = self.state.read().check(&plain) else {
            return self.decide(node, plain).await;
        };
        self.state.read().check(&extra).map_err(Denial::Rejected)?;
        if !all_know_extra_invitations(node).await {
            return Err(Denial::Rejected(format!(
                "{why} while a TTP is down or not upgraded"
            )));
        }
        self.decide(node, extra).await
    }

    /// An order to discard a twin comes too late once that has taken over: it is the vault now.
    async fn close(
        &self,
        node: &Node,
        vault: VaultId,
        order: Signed<Record>,
    ) -> Result<(), Denial> {
        let descriptor = &self.placement(vault)?.vault;
        let closing = order
            .clone()
            .check(descriptor)
            .ok()
            .and_then(|order| order.closing());
        if closing.is_some_and(|closing| closing.ending == Ending::Discarded)
            && self.state.read().names.is_named(descriptor)
        {
            return Err(Denial::Rejected(
                "that copy has taken over meanwhile".into(),
            ));
        }
        self.decide(node, Command::Close { vault, order }).await
    }

    fn heartbeat(
        &self,
        node: &Node,
        from: PeerKey,
        advert: Signed<Advert>,
    ) -> Result<TtpReply, Denial> {
        let before = {
            let directory = node.session.directory();
            directory
                .node_of(from)
                .and_then(|id| directory.peer(id).ok())
        };
        node.session
            .learn(News::Advert(advert))
            .map_err(Denial::malformed)?;
        let id = node
            .session
            .directory()
            .node_of(from)
            .ok_or(Denial::Stranger)?;
        let member = node.session.member(id).map_err(|_| Denial::Stranger)?;
        // A node that has moved has lost its links, so its own gossip may have reached nobody.
        if before.is_some_and(|before| before.place() != member.place()) {
            node.spread(News::Advert(member.advert.signed().clone()));
        }
        // Trust lapses unless it is renewed, whatever stopped the renewal.
        let timers = node.session.timers();
        let attested = member
            .certificate
            .as_ref()
            .map(|certificate| certificate.issued)
            .unwrap_or_default();
        if Timestamp::now().since(attested) > 2 * timers.reattest + timers.offline {
            return Err(Denial::Rejected(
                "this node has not attested for too long".into(),
            ));
        }
        // In this order, the facts have been signed anew for the charter that is named.
        let charter = node.session.directory().network().charter.edition();
        let facts = self.state.read().serial;
        let mut presence = self.presence.lock();
        if presence.beat(&member) {
            self.wake.notify_one();
        }

        Ok(TtpReply::Pulse(Pulse {
            charter,
            ready_list: presence.list().number,
            facts,
        }))
    }

    fn market(&self, user: UserId) -> Result<TtpReply, Denial> {
        let mut candidates = self.candidates();
        candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.free));
        candidates.truncate(MAX_MARKET);
        let state = self.state.read();
        if !state.users.contains(&user) {
            return Err(Denial::Unregistered);
        }
        candidates.retain(|candidate| state.roster.offers(candidate.node));
        let stated = |node| Some((node, state.roster.0.get(&node)?.clone()));
        let roster = Roster(candidates.iter().filter_map(|c| stated(c.node)).collect());
        Ok(TtpReply::Market { candidates, roster })
    }

    async fn create_vault(
        &self,
        node: &Node,
        vault: Descriptor,
        policy: Option<Policy>,
    ) -> Result<TtpReply, Denial> {
        let (id, owner) = (vault.id(), vault.owner);
        if !self.state.read().users.contains(&owner) {
            return Err(Denial::Unregistered);
        }
        // A client that lost the reply asks again with the same salt.
        if self.placement(id).is_err() {
            let group = self.first_group(&vault, policy.as_ref());
            let groups = vec![group.map_err(|why| Denial::Rejected(why.to_string()))?];
            self.decide(
                node,
                Command::Place(
                    Placement {
                        vault,
                        epoch: FOUNDING,
                        groups,
                        policy,
                    }
                    .into(),
                ),
            )
            .await?;
        }
        Ok(TtpReply::News(
            node.session.directory().briefing(owner, &[]),
        ))
    }

    fn report(
        &self,
        node: &Arc<Node>,
        user: UserId,
        vault: VaultId,
        nodes: &[NodeId],
    ) -> Result<TtpReply, Denial> {
        let placement = self.placement(vault)?;
        if !self.knows(node, user, vault) {
            return Err(Denial::Forbidden);
        }
        self.look_into(node, user, &placement, nodes);
        Ok(TtpReply::News(vec![]))
    }

    async fn obey(&self, node: &Node, order: Order) -> Result<TtpReply, Denial> {
        let command = match order {
            Order::Members => return Ok(TtpReply::Members(self.members())),
            Order::Resume { force } => return self.resume(node, force).await,
            Order::Amend(charter) => {
                self.council.amend(charter).await?;
                return Ok(TtpReply::News(node.session.directory().offices()));
            }
            Order::Register { user } => Command::Register { user },
            Order::Approve(profile) => Command::Enrol(Ruling::Approve(profile)),
            Order::Withdraw {
                profile: name,
                force,
            } => Command::Enrol(Ruling::Withdraw { name, force }),
            Order::Profiles => return Ok(TtpReply::Profiles(self.state.read().profile_reports())),
            Order::Ban { node, banned } => {
                self.door.lock().forget(node);
                Command::Enrol(Ruling::Ban { node, banned })
            }
            Order::Inspect { node } => return self.inspect(node),
            Order::Terms { node, terms } => Command::Estate(Change::Terms { node, terms }),
            Order::Quota { user, limit } => Command::Estate(Change::Limit { user, limit }),
            Order::Drain { node, on } => Command::Estate(Change::Drain { node, on }),
            Order::Drained { node: id } => {
                return self.drained(node, id).await.map(TtpReply::Drained);
            }
            Order::Vaults => return Ok(TtpReply::Vaults(super::tally::tally(node).await)),
            Order::Rebalance => return self.rebalance(node).await.map(TtpReply::Moves),
        };
        self.decide(node, command).await?;
        Ok(TtpReply::News(vec![]))
    }

    fn members(&self) -> Vec<MemberReport> {
        let (state, door, presence) = (self.state.read(), self.door.lock(), self.presence.lock());
        let ids: BTreeSet<_> = state
            .machines
            .keys()
            .chain(door.claimed.keys())
            .copied()
            .collect();
        let report = |id: NodeId| {
            let evicted = state.machines.get(&id).and_then(Option::as_ref);
            // Anyone can be refused in a member's name, so that hides neither a heartbeat nor an eviction.
            let [proven, claimed] =
                [&door.proven, &door.claimed].map(|map| map.get(&id).map(|(_, refusal)| refusal));
            let heard = presence
                .heard(id)
                .filter(|_| evicted.is_none() && presence.list().is_live(&id));
            let (terms, draining) = (
                state.roster.0.get(&id).cloned(),
                state.estate.draining.contains_key(&id),
            );
            let refusal = proven.or(evicted).or(claimed).filter(|_| heard.is_none());
            let (state, reason) = match (heard, refusal) {
                (Some(heard), _) if heard.listing.ready => (MemberState::Ready, None),
                (Some(heard), _) => (MemberState::Full, heard.storage.unready.clone()),
                (None, Some(refusal)) => (MemberState::Refused, Some(refusal.to_string())),
                (None, None) => (
                    MemberState::Down,
                    Some("it is silent, or has stopped attesting".into()),
                ),
            };
            MemberReport {
                id,
                state,
                reason,
                peer: heard.map(|heard| heard.listing.peer),
                free: heard.map(|heard| heard.storage.free),
                terms,
                draining,
                // The journal has only the first refusal, and the machine may have rebooted since.
                measurements: proven.and_then(|refusal| refusal.measurements().cloned()),
            }
        };
        ids.into_iter().map(report).collect()
    }
}
