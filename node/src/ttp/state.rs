//! What the TTP has decided. It reads no clock and draws no random number, so the same commands
//! always give the same facts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    attest::{Profile, Refusal},
    fact::{Fact, FactBody},
    id::{Digest, NodeId, UserId, VaultId},
    placement::{FOUNDING, Placement},
    policy::Roster,
};

/// A look-up returns all of a user's vaults in one message.
const MAX_VAULTS_OF_USER: usize = 256;
const MAX_NAME: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Register {
        user: UserId,
    },
    Approve(Profile),
    /// The node passed attestation, for the first time or after an eviction.
    Admit {
        node: NodeId,
    },
    /// The node's own TPM showed an unapproved state.
    Evict {
        node: NodeId,
        refusal: Refusal,
    },
    /// The first placement of a vault, or the next.
    Place(Arc<Placement>),
    Invite {
        user: UserId,
        vault: VaultId,
    },
}

#[derive(Default)]
pub struct State {
    /// The serial of the latest fact.
    pub serial: u64,
    pub users: BTreeSet<UserId>,
    pub profiles: Vec<Profile>,
    /// Every machine that has proved its TPM, with the refusal that stands against it.
    pub machines: BTreeMap<NodeId, Option<Refusal>>,
    pub vaults: BTreeMap<VaultId, Arc<Placement>>,
    pub roster: Roster,
    names: BTreeMap<UserId, BTreeSet<Digest>>,
    invitations: BTreeMap<UserId, BTreeSet<VaultId>>,
}

impl State {
    /// Whether `command` would change anything, or why it is not allowed.
    pub fn check(&self, command: &Command) -> Result<bool, String> {
        match command {
            Command::Register { user, .. } => Ok(!self.users.contains(user)),
            Command::Approve(profile) => {
                match self.profiles.iter().find(|p| p.name == profile.name) {
                    Some(taken) if taken != profile => Err("another profile has that name".into()),
                    taken => Ok(taken.is_none()),
                }
            }
            Command::Admit { node } => Ok(self.machines.get(node) != Some(&None)),
            Command::Evict { node, .. } => Ok(!matches!(self.machines.get(node), Some(Some(_)))),
            Command::Place(placement) => self.check_placement(placement).map(|()| true),
            Command::Invite { user, vault } => match self.invitations.get(user) {
                Some(vaults) if vaults.contains(vault) => Ok(false),
                Some(vaults) if vaults.len() >= MAX_VAULTS_OF_USER => Err(format!(
                    "{MAX_VAULTS_OF_USER} vaults are shared with that user, which is the limit"
                )),
                _ => Ok(true),
            },
        }
    }

    fn check_placement(&self, placement: &Placement) -> Result<(), String> {
        placement.check().map_err(|why| why.to_string())?;
        let vault = &placement.vault;
        if let Some(current) = self.vaults.get(&placement.id()) {
            let follows = placement.epoch == current.epoch + 1 && current.vault == *vault;
            return follows
                .then_some(())
                .ok_or("the vault's placement has changed meanwhile".into());
        }
        let names = self.names.get(&vault.owner);
        if placement.epoch != FOUNDING || vault.name.len() > MAX_NAME {
            Err("that is not a valid new vault".into())
        } else if names.is_some_and(|names| names.contains(&vault.name_tag)) {
            Err("you have a vault of that name already".into())
        } else if names.is_some_and(|names| names.len() >= MAX_VAULTS_OF_USER) {
            Err(format!(
                "you have {MAX_VAULTS_OF_USER} vaults, which is the limit"
            ))
        } else {
            Ok(())
        }
    }

    /// Applies a command that [`State::check`] has passed.
    pub fn apply(&mut self, command: Command) -> Option<Fact> {
        let body = match command {
            Command::Register { user } => {
                self.users.insert(user);
                FactBody::Registration { user }
            }
            Command::Approve(profile) => {
                self.profiles.push(profile);
                return None;
            }
            Command::Admit { node } => {
                self.machines.insert(node, None);
                return None;
            }
            Command::Evict { node, refusal } => {
                self.machines.insert(node, Some(refusal));
                FactBody::Eviction { node }
            }
            Command::Place(placement) => {
                self.names
                    .entry(placement.vault.owner)
                    .or_default()
                    .insert(placement.vault.name_tag);
                self.vaults.insert(placement.id(), placement.clone());
                FactBody::Placement(placement)
            }
            Command::Invite { user, vault } => {
                self.invitations.entry(user).or_default().insert(vault);
                FactBody::Invitation { user, vault }
            }
        };
        self.serial += 1;
        Some(Fact {
            serial: self.serial,
            body,
        })
    }
}
