//! `profile list`, and the warnings about profiles that prove less than they seem to.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use shardkeep_protocol::{
    attest::{Bank, Binds, PcrValue, Profile},
    text,
    wire::ProfileReport,
};

use super::pcrs;
use crate::cli::output;

pub fn binds(profile: &ProfileReport) -> Binds {
    Binds::of(&profile.pcrs, profile.files.is_some())
}

pub fn binds_daemon(profile: &ProfileReport) -> bool {
    binds(profile) == Binds::Daemon
}

pub fn binds_nothing(name: &str) -> String {
    format!(
        "the profile {name:?} fixes nothing that identifies software: without PCR 4 it admits any \
         boot loader and system. Approve one that has PCR 4, and withdraw this one"
    )
}

pub fn any_firmware(name: &str) -> String {
    format!(
        "the profile {name:?} admits any firmware, and a changed firmware can claim to have booted \
         the image. Boot a machine of each model that you know to be good, run `shardkeep approve \
         --image FILE --like NODE` for it, and withdraw this profile"
    )
}

/// What decides whether one profile undoes another.
struct Terms<'a> {
    name: &'a str,
    bank: Bank,
    pcrs: &'a BTreeMap<u8, PcrValue>,
    binds: Binds,
}

impl<'a> Terms<'a> {
    fn of(profile: &'a ProfileReport) -> Self {
        Terms {
            name: &profile.name,
            bank: profile.bank,
            pcrs: &profile.pcrs,
            binds: binds(profile),
        }
    }

    /// Whether `image` is an image's profile, and a machine that meets it can meet this laxer one.
    /// Values of two banks cannot be compared, but a profile without PCR 4 takes any image.
    fn undercuts(&self, image: &Terms) -> bool {
        let agrees = |(pcr, value)| image.pcrs.get(pcr).is_none_or(|other| other == value);
        let can_meet_both = match self.bank == image.bank {
            true => self.pcrs.iter().all(agrees),
            false => self.binds == Binds::Nothing,
        };
        image.binds.is_image() && self.binds < image.binds && can_meet_both
    }

    /// Warns once, however many of `images` this undercuts.
    fn warn_if_it_undercuts(&self, images: &[Terms]) {
        if let Some(image) = images.iter().find(|image| self.undercuts(image)) {
            output::warn(format!(
                "the laxer profile {:?} (binds: {}) can admit the same machines as {:?}, so they prove no more than that until you withdraw it",
                self.name, self.binds, image.name
            ));
        }
    }
}

/// Warns if `new` undercuts an image's profile, or is one that others undercut.
pub fn warn_of_overlaps_with(new: &Profile, others: &[ProfileReport]) {
    let others = Vec::from_iter(others.iter().map(Terms::of));
    let new = Terms {
        name: &new.name,
        bank: new.bank(),
        pcrs: new.pcrs(),
        binds: Binds::of(new.pcrs(), new.ima.is_some()),
    };
    new.warn_if_it_undercuts(&others);
    let new = [new];
    for other in &others {
        other.warn_if_it_undercuts(&new);
    }
}

pub fn list(profiles: &[ProfileReport], json: bool) -> Result<()> {
    #[derive(Serialize)]
    struct Listed<'a> {
        #[serde(flatten)]
        profile: &'a ProfileReport,
        binds: Binds,
    }
    if json {
        let listed = profiles.iter().map(|profile| Listed {
            profile,
            binds: binds(profile),
        });
        output::json(&json!({ "profiles": Vec::from_iter(listed) }))?;
    } else {
        output::table(
            [
                "PROFILE",
                "BANK",
                "PCRS",
                "IMA",
                "NODES",
                "ONLY THIS",
                "BINDS",
            ],
            profiles.iter().map(row),
        )?;
    }
    let all = Vec::from_iter(profiles.iter().map(Terms::of));
    for one in &all {
        if one.binds == Binds::Nothing {
            output::warn(binds_nothing(one.name));
        }
        one.warn_if_it_undercuts(&all);
    }
    Ok(())
}

fn row(profile: &ProfileReport) -> [String; 7] {
    let files = profile.files.map(|n| output::counted(n as u64, "file"));
    let violations = if profile.violations {
        ", violations"
    } else {
        ""
    };
    [
        text::line(&profile.name),
        profile.bank.to_string(),
        pcrs::numbers(&profile.pcrs),
        files.map_or("-".into(), |files| files + violations),
        profile.nodes.to_string(),
        profile.dependants.to_string(),
        binds(profile).to_string(),
    ]
}
