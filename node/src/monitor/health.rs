//! Whether a node is doing its job. One that is full, or has lost its TTP, still serves, and so does.

use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::Refusal,
    membership::NotMember,
    net::clocks::{Machine, Stray},
};

use crate::node::Node;

/// What the node last found when it looked at itself.
#[derive(Default)]
pub struct Condition {
    /// Why its data folder is out of reach.
    pub absence: Mutex<Option<String>>,
    /// What it could not do to that folder.
    pub upkeep: Mutex<Option<String>>,
    /// Its own clock or a TTP's, if one is out of step.
    pub clock: Mutex<Option<Stray>>,
    /// Why its store is not open, and what to do about it.
    pub store: Mutex<Option<String>>,
    /// The same, in place of `store`, while the cause is a fault of the TPM that may pass.
    pub tpm: Mutex<Option<String>>,
    /// Why the TTP last refused it, until it is admitted.
    pub refusal: Mutex<Option<Refusal>>,
}

/// `node` is `None` until it has found its network. The error says what is wrong.
pub fn check(node: Option<&Node>) -> Result<(), String> {
    let node = node.ok_or("no node of the network answers yet")?;
    let store = node.holder.get().map(|holder| &holder.store);
    let (absence, clock) = (
        node.condition.absence.lock().clone(),
        *node.condition.clock.lock(),
    );
    let own_clock = clock.filter(|stray| stray.machine == Machine::This);
    let fault = absence
        .or_else(|| node.condition.store.lock().clone())
        .or_else(|| node.condition.tpm.lock().clone())
        .or_else(|| store?.fault())
        .or_else(|| store?.write_failure())
        .or_else(|| node.condition.upkeep.lock().clone())
        .or(own_clock.map(|stray| stray.to_string()));
    fault.map_or(Ok(()), Err)?;
    if !node.config.storage.enabled {
        return match node.ttp.as_ref().map(|ttp| (ttp.role(), ttp.fault())) {
            Some((_, Some(why))) => Err(format!("this TTP stands aside: {why}")),
            Some((role, _)) if !role.is_serving() => Err(format!("this TTP is {role}")),
            _ => Ok(()),
        };
    }
    let holder = node.holder.get().filter(|_| node.membership.is_admitted());
    let holder = holder.ok_or("it is not admitted; its log and `shardkeep status` say why")?;
    match (node.session.member(holder.id), clock) {
        (Ok(_), _) => {}
        (Err(NotMember::Skew(_) | NotMember::Expired(_)), Some(stray)) => {
            return Err(format!("its certificate is not valid: {stray}"));
        }
        (Err(why), _) => return Err(format!("it is not a member: {why}")),
    }
    if !holder.store.has_looked_everywhere() {
        return Err("it is still checking its shard files".into());
    }
    match is_listed(node) {
        true => Ok(()),
        false => Err("it is not on the ready list".into()),
    }
}

/// Whether the latest ready list names this run of the node.
pub fn is_listed(node: &Node) -> bool {
    let (directory, own) = (
        node.session.directory(),
        node.session.caller.endpoint.peer(),
    );
    let listing = || directory.ready_list()?.members.get(&node.holder.get()?.id);
    listing().is_some_and(|listing| listing.peer == own)
}
