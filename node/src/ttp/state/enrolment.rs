//! The operator's lasting decisions on machines: which profiles admit them, and which are banned.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    attest::{AllowList, MAX_ALLOW_LIST, Profile, Refusal},
    fact::FactBody,
    id::{self, NodeId},
    text,
    wire::ProfileReport,
};

use super::State;

/// Every node keeps every profile.
const MAX_PROFILES: usize = 256;
const MAX_ALLOW_LISTS: usize = 8 * MAX_ALLOW_LIST;
const MAX_NAME: usize = 64;
/// The nodes that a refused withdrawal names.
const NAMED_NODES: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum EnrolmentChange {
    Approve(Profile),
    /// Without `force`, only if no node depends on the profile.
    Withdraw {
        name: String,
        force: bool,
    },
    Ban {
        node: NodeId,
        banned: bool,
    },
    /// The node's latest attestation met these profiles. It is no fact: the next one restores it.
    Matched {
        node: NodeId,
        profiles: BTreeSet<String>,
    },
}

impl State {
    pub(super) fn check_enrolment(&self, change: &EnrolmentChange) -> Result<bool, String> {
        match change {
            EnrolmentChange::Approve(profile) => match self.profile(&profile.name) {
                Some(taken) if taken == profile => Ok(false),
                Some(_) => Err("another profile has that name".into()),
                None => self.check_room_for(profile).map(|()| true),
            },
            EnrolmentChange::Withdraw { name, .. } if self.profile(name).is_none() => {
                Err("no profile has that name; `shardkeep profile list` shows them".into())
            }
            EnrolmentChange::Withdraw { name, force } => match &self.dependants(name)[..] {
                nodes @ [_, ..] if !force => Err(format!(
                    "no other profile is known to admit {}{}; upgrade them first, or evict them with --force",
                    id::list(nodes.iter().take(NAMED_NODES)),
                    match nodes.len().saturating_sub(NAMED_NODES) {
                        0 => String::new(),
                        rest => format!(" and {rest} more"),
                    }
                )),
                _ => Ok(true),
            },
            EnrolmentChange::Ban { node, banned } => Ok(self.is_banned(*node) != *banned),
            EnrolmentChange::Matched { node, profiles } => {
                Ok(self.matched.get(node) != Some(profiles))
            }
        }
    }

    fn check_room_for(&self, profile: &Profile) -> Result<(), String> {
        let name = &profile.name;
        let is_plain = text::line(name) == *name && name.trim() == name;
        if !is_plain || !(1..=MAX_NAME).contains(&name.len()) {
            return Err(format!(
                "a profile's name has 1 to {MAX_NAME} bytes, no control characters and no space at either end"
            ));
        }
        let lists = self.profiles.iter().chain([profile]).flat_map(|p| &p.ima);
        if self.profiles.len() >= MAX_PROFILES
            || lists.map(AllowList::size).sum::<usize>() > MAX_ALLOW_LISTS
        {
            return Err(format!(
                "the limit is {MAX_PROFILES} profiles, with 8 MiB of allow-lists in all; withdraw one first"
            ));
        }
        Ok(())
    }

    pub(super) fn apply_enrolment(&mut self, change: EnrolmentChange) -> Option<FactBody> {
        Some(match change {
            EnrolmentChange::Approve(profile) => {
                self.profiles.push(profile.clone());
                FactBody::Profile {
                    name: profile.name.clone(),
                    profile: Some(profile),
                }
            }
            EnrolmentChange::Withdraw { name, .. } => {
                self.profiles.retain(|profile| profile.name != name);
                for profiles in self.matched.values_mut() {
                    profiles.remove(&name);
                }
                FactBody::Profile {
                    name,
                    profile: None,
                }
            }
            EnrolmentChange::Ban { node, banned } => {
                match banned {
                    true => self.machines.insert(node, Some(Refusal::Banned)),
                    false => self.machines.remove(&node),
                };
                FactBody::Ban { node, banned }
            }
            EnrolmentChange::Matched { node, mut profiles } => {
                profiles.retain(|name| self.profile(name).is_some());
                self.matched.insert(node, profiles);
                return None;
            }
        })
    }

    pub fn is_banned(&self, node: NodeId) -> bool {
        self.machines.get(&node) == Some(&Some(Refusal::Banned))
    }

    pub fn profile(&self, name: &str) -> Option<&Profile> {
        self.profiles.iter().find(|profile| profile.name == name)
    }

    /// The admitted nodes, up or down, with the profiles that they last met, if that is known.
    fn admitted(&self) -> impl Iterator<Item = (NodeId, Option<&BTreeSet<String>>)> {
        let admitted = self
            .machines
            .iter()
            .filter(|(_, refusal)| refusal.is_none());
        admitted.map(|(node, _)| (*node, self.matched.get(node)))
    }

    /// The nodes that might be refused without the profile `name`.
    fn dependants(&self, name: &str) -> Vec<NodeId> {
        self.admitted()
            .filter(|(_, met)| met.is_none_or(|met| met.len() == 1 && met.contains(name)))
            .map(|(node, _)| node)
            .collect()
    }

    pub fn profile_reports(&self) -> Vec<ProfileReport> {
        let report = |profile: &Profile| {
            let meets = |met: &BTreeSet<String>| met.contains(&profile.name);
            let users = self.admitted().filter(|(_, met)| met.is_some_and(meets));
            ProfileReport {
                name: profile.name.clone(),
                bank: profile.bank(),
                pcrs: profile.pcrs().clone(),
                files: profile.ima.as_ref().map(|list| list.digests().count()),
                violations: profile.ima.as_ref().is_some_and(|list| list.violations),
                nodes: users.count(),
                dependants: self.dependants(&profile.name).len(),
            }
        };
        self.profiles.iter().map(report).collect()
    }

    /// The admitted nodes, grouped by the profiles that they last met.
    pub fn nodes_by_profiles(&self) -> BTreeMap<BTreeSet<String>, Vec<NodeId>> {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (node, met) in self.admitted() {
            let met = met.cloned().unwrap_or_default();
            groups.entry(met).or_default().push(node);
        }
        groups
    }
}
