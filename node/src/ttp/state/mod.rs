//! What the TTPs have decided. It reads no clock and draws no random number, so the same commands
//! always give the same facts.

mod bans;
mod enrolment;
mod names;
mod restore;
mod settings;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    attest::{Profile, Refusal},
    fact::{Fact, FactBody},
    id::{NodeId, RecordId, UserId, VaultId},
    log::Record,
    placement::{Descriptor, FOUNDING, Placement},
    policy::Roster,
    signed::Signed,
};

pub use self::{bans::Ban, enrolment::EnrolmentChange, settings::SettingChange};
use self::{
    bans::Bans,
    names::{MAX_VAULTS_OF_USER, Names},
    settings::Settings,
};

const MAX_NAME: usize = 512;
/// Every node keeps these, and look-ups return them.
const MAX_ORDER: usize = 4 << 10;
const MAX_INVITATIONS_TO_VAULT: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Register {
        user: UserId,
    },
    #[serde(rename = "Enrol")]
    Enrolment(EnrolmentChange),
    #[serde(rename = "Estate")]
    Setting(SettingChange),
    /// The node passed attestation, for the first time or after an eviction.
    Admit {
        node: NodeId,
    },
    /// The node's own TPM showed an unapproved state.
    Evict {
        node: NodeId,
        refusal: Refusal,
    },
    /// The node kept failing the audits of a vault.
    Ban(Ban),
    /// The first placement of a vault, or the next.
    Place(Arc<Placement>),
    Invite {
        user: UserId,
        vault: VaultId,
    },
    Withdraw {
        user: UserId,
        vault: VaultId,
    },
    Name {
        vault: VaultId,
    },
    Close {
        vault: VaultId,
        order: Signed<Record>,
    },
    /// The holders have waited as long as `order` asks.
    #[serde(rename = "Bury")]
    Purge {
        vault: VaultId,
        order: RecordId,
    },
    /// An invitation that the user's other ones cannot stop. The owner's limit on vaults bounds these.
    InviteExtra {
        user: UserId,
        vault: VaultId,
    },
}

#[derive(Default)]
pub struct State {
    /// The era of the latest recovery.
    pub era: u32,
    /// The serial of the latest fact.
    pub serial: u64,
    pub users: BTreeSet<UserId>,
    pub profiles: Vec<Profile>,
    /// The profiles that each node met when it last attested.
    pub matched: BTreeMap<NodeId, BTreeSet<String>>,
    pub bans: Bans,
    /// Every machine that has proved its TPM or is banned, with the refusal that stands against it.
    pub machines: BTreeMap<NodeId, Option<Refusal>>,
    pub vaults: BTreeMap<VaultId, Arc<Placement>>,
    pub roster: Roster,
    pub settings: Settings,
    pub names: Names,
    invitations: BTreeMap<UserId, BTreeSet<VaultId>>,
    /// Invitations whose user was revoked. Every node keeps their facts, so they still count
    /// toward the limits.
    pub withdrawn: BTreeSet<(UserId, VaultId)>,
}

impl State {
    /// Whether `command` would change anything, or why it is not allowed.
    pub fn check(&self, command: &Command) -> Result<bool, String> {
        match command {
            Command::Register { user, .. } => Ok(!self.users.contains(user)),
            Command::Enrolment(change) => self.check_enrolment(change),
            Command::Ban(_) => Ok(true),
            Command::Setting(change) => self.check_setting(change),
            Command::Admit { node } if self.is_banned(*node) => Err(Refusal::Banned.to_string()),
            Command::Admit { node } => Ok(self.machines.get(node) != Some(&None)),
            Command::Evict { node, .. } => Ok(!matches!(self.machines.get(node), Some(Some(_)))),
            Command::Place(placement) => self.check_placement(placement).map(|()| true),
            Command::Name { vault } => self.names.check_name(self.descriptor(vault)?),
            Command::Close { order, .. } if order.size() > MAX_ORDER => {
                Err("that order is too large".into())
            }
            Command::Close { vault, order } => {
                let order = order.clone().check(self.descriptor(vault)?);
                let closing = order.map_err(|why| why.to_string())?.closing();
                closing.ok_or("that is no order to erase")?;
                Ok(!self.names.closed.contains_key(vault))
            }
            Command::Purge { vault, order } => {
                Ok(self.names.closed.get(vault).map(Signed::id) == Some(*order))
            }
            Command::Withdraw { user, vault } => {
                let vaults = self.invitations.get(user);
                let is_invited = vaults.is_some_and(|vaults| vaults.contains(vault));
                Ok(is_invited && !self.withdrawn.contains(&(*user, *vault)))
            }
            Command::Invite { user, vault } => match self.invitations.get(user) {
                Some(vaults) if vaults.contains(vault) => {
                    Ok(self.withdrawn.contains(&(*user, *vault)))
                }
                // Else a stranger could stop a switch, by using up a user's invitations.
                Some(vaults)
                    if (self.descriptor(vault)?.twin_of).is_some_and(|v| vaults.contains(&v)) =>
                {
                    Ok(true)
                }
                Some(vaults) if vaults.len() >= MAX_VAULTS_OF_USER => Err(format!(
                    "{MAX_VAULTS_OF_USER} vaults are shared with that user, which is the limit"
                )),
                _ => self.check_audience(vault),
            },
            Command::InviteExtra { user, vault } => match self.invitations.get(user) {
                Some(vaults) if vaults.contains(vault) => {
                    Ok(self.withdrawn.contains(&(*user, *vault)))
                }
                _ => self.descriptor(vault).and(self.check_audience(vault)),
            },
        }
    }

    /// Whether `vault` may be shared with one more user.
    fn check_audience(&self, vault: &VaultId) -> Result<bool, String> {
        let invited = self.invitations.values().filter(|of| of.contains(vault));
        if invited.count() >= MAX_INVITATIONS_TO_VAULT {
            return Err(format!(
                "the vault has been shared with {MAX_INVITATIONS_TO_VAULT} users, which is the limit"
            ));
        }
        Ok(true)
    }

    fn descriptor(&self, vault: &VaultId) -> Result<&Descriptor, String> {
        let placement = self.vaults.get(vault).ok_or("the vault has been erased")?;
        Ok(&placement.vault)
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
        if placement.epoch != FOUNDING || vault.name.len() > MAX_NAME {
            return Err("that is not a valid new vault".into());
        }
        self.names.check_new(vault)
    }

    /// Applies a command that [`State::check`] has passed.
    pub fn apply(&mut self, command: Command) -> Option<Fact> {
        let body = match command {
            Command::Register { user } => {
                self.users.insert(user);
                FactBody::Registration { user }
            }
            Command::Enrolment(change) => self.apply_enrolment(change)?,
            Command::Ban(ban) => {
                self.bans.add(ban);
                return None;
            }
            Command::Setting(change) => self.apply_setting(change)?,
            Command::Admit { node } => {
                self.machines.insert(node, None);
                return None;
            }
            Command::Evict { node, refusal } => {
                self.machines.insert(node, Some(refusal));
                FactBody::Eviction { node }
            }
            Command::Place(placement) => {
                if placement.epoch == FOUNDING {
                    self.names.add(&placement.vault);
                }
                self.vaults.insert(placement.id(), placement.clone());
                self.settings.note(&placement);
                FactBody::Placement(placement)
            }
            Command::Name { vault } => {
                self.names.name(&self.vaults.get(&vault)?.vault);
                FactBody::Naming { vault }
            }
            Command::Close { vault, order } => {
                self.names
                    .close(&self.vaults.get(&vault)?.vault, order.clone());
                FactBody::Closure { vault, order }
            }
            Command::Purge { vault: id, .. } => {
                let vault = self.vaults.remove(&id)?.vault.clone();
                for vaults in self.invitations.values_mut() {
                    vaults.remove(&id);
                }
                self.invitations.retain(|_, vaults| !vaults.is_empty());
                self.withdrawn.retain(|(_, vault)| *vault != id);
                let order = self.names.purge(&vault)?;
                FactBody::Burial { vault, order }
            }
            Command::Withdraw { user, vault } => {
                self.withdrawn.insert((user, vault));
                return None;
            }
            Command::Invite { user, vault } | Command::InviteExtra { user, vault } => {
                self.withdrawn.remove(&(user, vault));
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
