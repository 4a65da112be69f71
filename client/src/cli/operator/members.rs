//! `shardkeep members`: each node's state, and what its attestation proves.

use std::collections::BTreeSet;

use anyhow::Result;
use bytesize::ByteSize;
use serde::Serialize;
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::Binds,
    text,
    wire::{MemberReport, MemberState},
};

use super::profiles;
use crate::cli::output;

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    member: MemberReport,
    /// Those that it met when it last attested, if it is a member and the TTP can tell.
    profiles: Option<BTreeSet<String>>,
    /// The weakest of them, since that one alone would keep it in.
    binds: Option<Binds>,
}

pub async fn list(operator: &Operator, json: bool) -> Result<()> {
    let members = operator.members().await?;
    // The states matter most when the swarm is in trouble, so they are shown without the rest.
    let asked = tokio::try_join!(operator.profiles(), operator.matches());
    let (approved, mut matches) = asked.unwrap_or_else(|error| {
        output::warn(format!("the nodes' profiles are not known: {error}"));
        (vec![], None)
    });
    let kinds = BTreeSet::from_iter(approved.iter().map(profiles::binds));
    if matches.is_none() && kinds.len() > 1 {
        output::warn("the TTP is too old to say which profiles each node meets; upgrade it");
    }
    let rows = members.into_iter().map(|member| {
        let (profiles, binds) = match &mut matches {
            _ if member.state == MemberState::Refused => (None, None),
            Some(matches) => {
                let met = matches.remove(&member.id).unwrap_or_default();
                let theirs = approved.iter().filter(|one| met.contains(&one.name));
                let weakest = theirs.map(profiles::binds).min();
                (Some(met), weakest)
            }
            None => (None, kinds.first().copied().filter(|_| kinds.len() == 1)),
        };
        Row {
            member,
            profiles,
            binds,
        }
    });
    if json {
        return output::json(&json!({ "members": Vec::from_iter(rows) }));
    }
    output::table(
        ["NODE", "STATE", "ZONE", "TIER", "FREE", "BINDS", "REASON"],
        rows.map(cells),
    )
}

fn cells(Row { member, binds, .. }: Row) -> [String; 7] {
    let free = member.free.map(ByteSize);
    let [zone, tier] = output::terms(member.terms.as_ref());
    let draining = if member.draining { ", draining" } else { "" };
    [
        member.id.short(),
        format!("{}{draining}", member.state),
        zone,
        tier,
        free.map_or("-".into(), |free| free.to_string()),
        binds.map_or("-".into(), |binds| binds.to_string()),
        text::line(member.reason.as_deref().unwrap_or_default()),
    ]
}
