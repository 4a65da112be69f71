//! Who may ask what of a vault. Every vault request passes through [`VaultServer::authorise`].

use std::{sync::Arc, time::Instant};

use shardkeep_protocol::{
    id::{PeerKey, RecordId, UserId},
    log::{AccessList, Right},
    placement::Placement,
    wire::{Denial, VaultOp},
};

use super::vault::VaultServer;
use crate::signer::Signer;

/// The least right that `op` takes. The log is encrypted, so an auditor may see it.
pub(super) fn right_for(op: &VaultOp) -> Right {
    match op {
        VaultOp::PutShard { .. } | VaultOp::Append { .. } => Right::Write,
        VaultOp::GetShard { .. } => Right::Read,
        VaultOp::Holdings { .. }
        | VaultOp::View { .. }
        | VaultOp::Records { .. }
        | VaultOp::Ids { .. }
        | VaultOp::Reading
        | VaultOp::Expired
        | VaultOp::Audit(_)
        | VaultOp::Room
        | VaultOp::Sizes
        | VaultOp::Status { .. } => Right::Audit,
    }
}

/// What a user of single files may ask: their blocks, and the records that concern them.
fn permits(access: &AccessList, user: UserId, op: &VaultOp) -> bool {
    match op {
        VaultOp::GetShard { stripe, blocks, .. } => access.allows_blocks(user, *stripe, blocks),
        VaultOp::View { .. } | VaultOp::Records { .. } | VaultOp::Reading => {
            access.allows_anything(user)
        }
        _ => access.allows(user, right_for(op)),
    }
}

/// The only records that a caller may see, unless it may see the whole log.
pub(super) type Visible = Option<Vec<RecordId>>;

impl VaultServer {
    pub(super) async fn authorise(
        &self,
        placement: &Arc<Placement>,
        signer: Signer,
        op: &VaultOp,
    ) -> Result<Visible, Denial> {
        match signer {
            Signer::Peer(key) => self
                .authorise_peer(placement, key, right_for(op))
                .map(|()| None),
            Signer::User(user) => self.authorise_user(placement, user, op).await,
        }
    }

    /// Holders compare logs and repair each other, and TTPs audit. No node writes to another.
    fn authorise_peer(
        &self,
        placement: &Placement,
        key: PeerKey,
        needed: Right,
    ) -> Result<(), Denial> {
        let (caller, is_ttp) = {
            let directory = self.session.directory();
            let caller = directory
                .node_of(key)
                .filter(|id| directory.peer(*id).is_ok());
            (caller, directory.ttps().any(|ttp| ttp.key == key))
        };
        let allowed = match (needed, caller) {
            (_, None) if !is_ttp => return Err(Denial::Stranger),
            // Holders compare logs even if the TTP is down for longer than certificates last. Any other
            // member may ask too, as a former holder must whether its successor is done.
            (Right::Audit, Some(id))
                if !is_ttp
                    && !placement.sources().contains(&id)
                    && self.session.member(id).is_err() =>
            {
                return Err(Denial::Stranger);
            }
            (Right::Audit, _) => true,
            (Right::Read, Some(id)) if self.session.member(id).is_err() => {
                return Err(Denial::Stranger);
            }
            (Right::Read, Some(id)) => placement.holders().contains(&id),
            _ => false,
        };
        allowed.then_some(()).ok_or(Denial::Forbidden)
    }

    async fn authorise_user(
        &self,
        placement: &Arc<Placement>,
        user: UserId,
        op: &VaultOp,
    ) -> Result<Visible, Denial> {
        let mut visible = None;
        if user != placement.vault.owner {
            let access = async || {
                let vault = placement.vault.clone();
                match self.store.known_access(vault.id()) {
                    Some(access) => Ok(access),
                    None => self.store.run(move |store| store.access(&vault)).await,
                }
            };
            // A refusal is worth a fresh comparison too: the grant may be one that this node missed.
            let known = access().await?;
            let is_view = matches!(op, VaultOp::View { .. });
            let fresh = !permits(&known, user, op) || is_view && !known.allows(user, Right::Audit);
            // A revocation is sent only to the nodes that the placement names.
            let fresh = fresh || !placement.sources().contains(&self.id);
            let leased = self.repair.ensure_lease(placement, fresh).await;
            let access = access().await?;
            if !permits(&access, user, op) {
                return Err(Denial::Forbidden);
            }
            leased?;
            visible = (!access.allows(user, Right::Audit)).then(|| access.concerning(user));
        }
        if right_for(op) == Right::Write && !self.session.directory().is_registered(user) {
            return Err(Denial::Unregistered);
        }
        if matches!(op, VaultOp::GetShard { .. } | VaultOp::Reading) {
            *self.repair.vault(placement.id()).last_read.lock() = Some(Instant::now());
        }
        Ok(visible)
    }
}
