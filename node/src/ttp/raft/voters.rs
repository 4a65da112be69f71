//! Who has a vote. The charter says who should; the leader makes it so, one safe step at a time.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures::future::join_all;
use openraft::{ChangeMembers, EmptyNode};
use shardkeep_protocol::{
    id::TtpKey,
    limits::MAX_TTPS,
    network::Charter,
    signed::Signed,
    wire::{Denial, Role, TtpOp, TtpReply},
};
use tokio::time::timeout;

use super::{
    Outdated, Proposal, Replica, ReplicaId, VOTE_DEADLINE,
    network::{Rpc, send},
};

/// A TTP that takes longer than this to answer is not counted on.
const ANSWER_DEADLINE: Duration = Duration::from_secs(3);

impl Replica {
    pub(super) fn voters(&self) -> BTreeSet<ReplicaId> {
        let metrics = self.raft.metrics();
        metrics.borrow().membership_config.voter_ids().collect()
    }

    /// The replica that `ttp` last announced.
    fn replica_of(&self, ttp: TtpKey) -> Option<ReplicaId> {
        let directory = self.session.directory();
        let journal = directory.ttp(ttp)?.office.as_ref()?.1.journal;
        Some(ReplicaId { ttp, journal })
    }

    fn chartered(&self) -> Vec<TtpKey> {
        self.session.directory().network().charter.ttps.clone()
    }

    /// Starts a new Raft group, if this is the charter's first TTP and all are there with blank
    /// journals. Returns whether there is nothing left to start.
    pub async fn found(&self) -> Result<bool> {
        let ttps = self.chartered();
        if self.raft.is_initialized().await? {
            if self.voters() == BTreeSet::from([self.id]) {
                self.raft.trigger().elect().await?;
            }
            return Ok(true);
        }
        let (mut members, open) = (BTreeSet::new(), Default::default());
        for &ttp in &ttps {
            let waiting = || format!("waiting for the TTP {}", ttp.short());
            let replica = self.replica_of(ttp).with_context(waiting)?;
            let asked = send(&self.session, &open, self.id.journal, replica, Rpc::CanJoin);
            let is_blank: bool = asked.await.with_context(waiting)?;
            if !is_blank {
                return Ok(false);
            }
            members.insert(replica);
        }
        if ttps.first() != Some(&self.id.ttp) {
            return Ok(false);
        }
        // A network with facts has had a Raft group, whose decisions a new one would contradict.
        ensure!(self.session.directory().last_serial() == 0, Outdated);
        if self.journal.join(self.id.journal)? {
            self.raft.initialize(members).await?;
        }
        Ok(true)
    }

    /// Takes one step toward the charter: a new TTP first copies the journal, and then gets a vote.
    pub async fn update_voters(&self) -> Result<()> {
        let _turn = self.reconfiguring.lock().await;
        let metrics = self.raft.metrics().borrow().clone();
        let (ttps, voters) = (self.chartered(), self.voters());
        let members = metrics.membership_config.membership();
        let announced: BTreeSet<_> = ttps
            .iter()
            .filter_map(|ttp| self.replica_of(*ttp))
            .collect();
        let (mut wanted, mut idle) = (voters.clone(), BTreeSet::new());
        // After a leader's death in mid-change, the voters are both the old and the new.
        wanted.retain(|replica| ttps.contains(&replica.ttp));
        for (replica, _) in members.nodes() {
            let copied = metrics
                .replication
                .as_ref()
                .and_then(|all| *all.get(replica)?);
            if announced.contains(replica) && copied >= *metrics.membership_config.log_id() {
                wanted.retain(|other| other.ttp != replica.ttp);
                wanted.insert(*replica);
            } else if !announced.contains(replica) && !voters.contains(replica) {
                idle.insert(*replica);
            }
        }
        let new = announced
            .iter()
            .find(|replica| members.get_node(replica).is_none());
        let change = if wanted != voters || members.get_joint_config().len() > 1 {
            tracing::info!(voters = wanted.len(), "changing the TTPs' votes");
            ChangeMembers::ReplaceAllVoters(wanted)
        } else if let Some(new) = new {
            tracing::info!(ttp = ?new.ttp, "copying the journal to a new TTP");
            ChangeMembers::AddNodes([(*new, EmptyNode {})].into())
        } else if !idle.is_empty() {
            ChangeMembers::RemoveNodes(idle)
        } else {
            return Ok(());
        };
        self.change(change).await
    }

    async fn change(&self, change: ChangeMembers<ReplicaId, EmptyNode>) -> Result<()> {
        let changed = timeout(VOTE_DEADLINE, self.raft.change_membership(change, true)).await;
        changed.context("too few TTPs answer")??;
        Ok(())
    }

    /// Puts the next charter in force. A TTP loses its vote before it loses its key, since the
    /// others may need it to agree to that.
    pub async fn amend(&self, signed: Signed<Charter>) -> Result<(), Denial> {
        let _turn = self.reconfiguring.lock().await;
        let staying = match self.staying_under(&signed).await {
            Ok(Some(staying)) => staying,
            Ok(None) => return Ok(()),
            Err(why) => return Err(Denial::Rejected(format!("{why:#}"))),
        };
        if staying != self.voters() {
            let changed = self.change(ChangeMembers::ReplaceAllVoters(staying)).await;
            changed.map_err(|_| self.not_leader())?;
        }
        self.propose(Proposal::Amend(signed)).await.map(drop)
    }

    /// The voters that the charter keeps, if the Raft group can go on with them. `None` if it is in
    /// force already.
    async fn staying_under(&self, signed: &Signed<Charter>) -> Result<Option<BTreeSet<ReplicaId>>> {
        let present = self.session.directory().network().clone();
        if present.charter.signed().digest() == signed.digest() {
            return Ok(None);
        }
        let next = signed.clone().check(present.id)?.charter;
        if next.edition() != (present.charter.era, present.charter.serial + 1) {
            bail!("the charter has changed meanwhile; run the command again");
        }
        ensure!(
            next.ttps.len() <= MAX_TTPS,
            "a network has at most {MAX_TTPS} TTPs"
        );
        let mut staying = self.voters();
        staying.retain(|replica| next.ttps.contains(&replica.ttp));
        let answers = join_all(staying.iter().map(|replica| self.is_up(*replica))).await;
        let up = answers.into_iter().filter(|up| *up).count();
        ensure!(
            2 * up > staying.len(),
            "that would leave {} TTPs with a vote, of which {up} are up; add or start others first",
            staying.len()
        );
        Ok(Some(staying))
    }

    async fn is_up(&self, replica: ReplicaId) -> bool {
        let Some(peer) = self.session.directory().ttp(replica.ttp).cloned() else {
            return false;
        };
        let role = timeout(
            ANSWER_DEADLINE,
            self.session.ask_one_ttp(&peer, TtpOp::Role),
        )
        .await;
        self.replica_of(replica.ttp) == Some(replica)
            && matches!(role, Ok(Ok(TtpReply::Role(role))) if role != Role::Joining)
    }
}
