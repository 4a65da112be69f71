//! Who may ask what of a vault. Every vault request passes through [`authorise`].

use std::sync::Arc;

use shardkeep_protocol::{
    id::{PeerKey, UserId},
    log::Right,
    placement::Placement,
    wire::{Denial, VaultOp},
};

use super::Signer;
use crate::{
    node::{Holder, Node},
    repair,
};

/// The least right that `op` takes. The log is encrypted, so an auditor may see it.
fn right_for(op: &VaultOp) -> Right {
    match op {
        VaultOp::PutShard { .. } | VaultOp::Append { .. } => Right::Write,
        VaultOp::GetShard { .. } => Right::Read,
        VaultOp::Holdings { .. }
        | VaultOp::View { .. }
        | VaultOp::Records { .. }
        | VaultOp::Ids { .. }
        | VaultOp::Status { .. } => Right::Audit,
    }
}

pub(super) async fn authorise(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: &Arc<Placement>,
    signer: Signer,
    op: &VaultOp,
) -> Result<(), Denial> {
    match signer {
        Signer::Peer(key) => authorise_peer(node, placement, key, right_for(op)),
        Signer::User(user) => authorise_user(node, holder, placement, user, right_for(op)).await,
    }
}

/// Holders compare logs and repair each other, and TTPs audit. No node writes to another.
fn authorise_peer(
    node: &Node,
    placement: &Placement,
    key: PeerKey,
    needed: Right,
) -> Result<(), Denial> {
    let (caller, is_ttp) = {
        let directory = node.session.directory();
        let caller = directory
            .node_of(key)
            .filter(|id| directory.peer(*id).is_ok());
        (caller, directory.ttps().any(|ttp| ttp.key == key))
    };
    let allowed = match (needed, caller) {
        (_, None) if !is_ttp => return Err(Denial::Stranger),
        // A former holder must be able to ask whether its successor is done.
        (Right::Audit, _) => true,
        (Right::Read, Some(id)) if node.session.member(id).is_err() => {
            return Err(Denial::Stranger);
        }
        (Right::Read, Some(id)) => placement.holders().contains(&id),
        _ => false,
    };
    allowed.then_some(()).ok_or(Denial::Forbidden)
}

async fn authorise_user(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: &Arc<Placement>,
    user: UserId,
    needed: Right,
) -> Result<(), Denial> {
    if user != placement.vault.owner {
        let allows = async || {
            let vault = placement.vault.clone();
            let access = match holder.store.known_access(vault.id()) {
                Some(access) => access,
                None => holder.store.run(move |store| store.access(&vault)).await?,
            };
            Ok::<_, Denial>(access.allows(user, needed))
        };
        // A refusal is worth a fresh comparison too: the grant may be one that this node missed.
        let leased = repair::ensure_lease(node, holder, placement, !allows().await?).await;
        if !allows().await? {
            return Err(Denial::Forbidden);
        }
        leased?;
    }
    if needed == Right::Write && !node.session.directory().is_registered(user) {
        return Err(Denial::Unregistered);
    }
    Ok(())
}
