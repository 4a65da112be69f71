//! Whether a node is doing its job. One that is full, or has lost its TTP, still serves, and so does.

use std::sync::Arc;

use parking_lot::Mutex;
use shardkeep_protocol::{
    membership::NotMember,
    net::{
        Session,
        clocks::{Machine, SkewedClock},
    },
};

use crate::{membership::Membership, ttp::Ttp};

pub struct Health {
    pub(super) session: Arc<Session>,
    pub(super) membership: Arc<Membership>,
    pub(super) ttp: Option<Arc<Ttp>>,
    /// Whether the node is meant to store shards.
    pub(super) stores: bool,
    /// Why its data folder is out of reach.
    pub(super) absence: Mutex<Option<String>>,
    /// What it could not do to that folder.
    pub(super) upkeep: Mutex<Option<String>>,
    /// Its own clock or a TTP's, if one is out of step.
    pub(super) clock: Mutex<Option<SkewedClock>>,
}

impl Health {
    pub fn new(
        session: Arc<Session>,
        membership: Arc<Membership>,
        ttp: Option<Arc<Ttp>>,
        stores: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            session,
            membership,
            ttp,
            stores,
            absence: Mutex::default(),
            upkeep: Mutex::default(),
            clock: Mutex::default(),
        })
    }

    /// The error says what is wrong.
    pub fn check(&self) -> Result<(), String> {
        let store = self.membership.holder().map(|holder| &holder.store);
        let (absence, clock) = (self.absence.lock().clone(), *self.clock.lock());
        let own_clock = clock.filter(|skew| skew.machine == Machine::This);
        let fault = absence
            .or_else(|| self.membership.store_fault())
            .or_else(|| self.membership.tpm_fault())
            .or_else(|| store?.fault())
            .or_else(|| store?.write_failure())
            .or_else(|| self.upkeep.lock().clone())
            .or(own_clock.map(|skew| skew.to_string()));
        fault.map_or(Ok(()), Err)?;
        if !self.stores {
            return match self.ttp.as_ref().map(|ttp| (ttp.role(), ttp.fault())) {
                Some((_, Some(why))) => Err(format!("this TTP stands aside: {why}")),
                Some((role, _)) if !role.is_serving() => Err(format!("this TTP is {role}")),
                _ => Ok(()),
            };
        }
        let holder = self
            .membership
            .holder()
            .filter(|_| self.membership.is_admitted());
        let holder = holder.ok_or("it is not admitted; its log and `shardkeep status` say why")?;
        match (self.session.member(holder.id), clock) {
            (Ok(_), _) => {}
            (Err(NotMember::Skew(_) | NotMember::Expired(_)), Some(skew)) => {
                return Err(format!("its certificate is not valid: {skew}"));
            }
            (Err(why), _) => return Err(format!("it is not a member: {why}")),
        }
        if !holder.store.has_looked_everywhere() {
            return Err("it is still checking its shard files".into());
        }
        match self.is_listed() {
            true => Ok(()),
            false => Err("it is not on the ready list".into()),
        }
    }

    /// Whether the latest ready list names this run of the node.
    pub fn is_listed(&self) -> bool {
        let (directory, own) = (
            self.session.directory(),
            self.session.caller.endpoint.peer(),
        );
        let listing = || {
            directory
                .ready_list()?
                .members
                .get(&self.membership.holder()?.id)
        };
        listing().is_some_and(|listing| listing.peer == own)
    }
}
