//! Approves an appliance image from its file: one profile for each model of machine.

use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::json;
use shardkeep_protocol::{
    attest::{
        Binds, Profile,
        image::{BootPath, Image},
    },
    file, text,
    wire::ProfileReport,
};

use super::{
    Command,
    models::{self, Model},
    source,
};
use crate::cli::{
    operator::{pcrs, profiles, read_image},
    output,
};

/// Leaves room for a number in the 64 bytes of a profile's name.
const MAX_STEM: usize = 60;

pub async fn run(command: &Command, path: &Path, json: bool) -> Result<()> {
    let bytes = read_image(path)?;
    let image = Image::parse(&bytes)
        .with_context(|| format!("{} is not an appliance image", file::show(path)))?;
    let values = command
        .values
        .as_deref()
        .map(source::listed_in)
        .transpose()?;
    let operator = command.operator_folder.connect().await?;
    let others = operator.profiles().await?;
    let mut models = match (&command.like, values) {
        (Some(typed), _) => {
            let expect = command.expect.as_deref();
            vec![models::like(&operator, &image, typed, expect, &others).await?]
        }
        (None, Some(values)) => vec![Model::of_boot(&image, &pcrs::with_empty_pcrs(values))?],
        (None, None) => models::approved(&others),
    };
    models::learn_paths(&operator, &image, &mut models, &others).await?;

    // Everything is worked out first, so that a mistake approves nothing.
    let mut planned: Vec<(Profile, bool)> = Vec::new();
    for model in &models {
        for path in paths_for(&image, model, &others) {
            let mut profile = model.profile(&image, path)?;
            let same = others.iter().find(|other| is_same(other, &profile));
            profile.name = match same {
                Some(same) => same.name.clone(),
                None => free_name(command.name.as_deref(), &image, &others, &planned)?,
            };
            planned.push((profile, same.is_none()));
        }
    }
    for (profile, is_new) in &planned {
        if *is_new {
            operator.approve(profile.clone()).await?;
        }
        if Binds::of(profile.pcrs(), false) == Binds::DaemonOnAnyFirmware {
            output::warn(profiles::any_firmware(&profile.name));
        }
        profiles::warn_of_overlaps_with(profile, &others);
    }
    report(&image, &planned, json)
}

fn is_same(other: &ProfileReport, profile: &Profile) -> bool {
    other.bank == profile.bank() && other.pcrs == *profile.pcrs() && other.files.is_none()
}

/// The paths that a model is known to take, or else those already approved for it, or else a guess.
fn paths_for(image: &Image, model: &Model, others: &[ProfileReport]) -> Vec<BootPath> {
    let among = |wanted: &dyn Fn(BootPath) -> bool| {
        Vec::from_iter(BootPath::ALL.into_iter().filter(|&path| wanted(path)))
    };
    if !model.paths.is_empty() {
        return among(&|path| model.paths.contains(&path));
    }
    let approved = among(&|path| {
        let profile = model.profile(image, path);
        profile.is_ok_and(|profile| others.iter().any(|other| is_same(other, &profile)))
    });
    if !approved.is_empty() {
        return approved;
    }
    output::warn(format!(
        "no machine of {} has shown how its firmware starts an image, so the usual way is assumed; \
         if one is then refused at PCR 4, run this again with --like NODE",
        model.label
    ));
    // An image is often signed before Secure Boot is turned on.
    let guesses = [image.is_signed(), false].map(BootPath::usual);
    among(&|path| {
        guesses
            .iter()
            .any(|&guess| image.expected_path(Some(guess)) == path)
    })
}

/// The given name or the default one, and for further profiles the same with a number.
fn free_name(
    given: Option<&str>,
    image: &Image,
    others: &[ProfileReport],
    planned: &[(Profile, bool)],
) -> Result<String> {
    let owner = |name: &str| others.iter().find(|other| other.name == name);
    if let Some(other) = given.and_then(owner)
        && !image.is_in(other.bank, &other.pcrs)
    {
        bail!(
            "another profile has that name, {:?}; choose another with --name",
            other.name
        );
    }
    let whole = given.map_or_else(|| format!("image-{}", image.version()), String::from);
    let stem = whole[..whole.floor_char_boundary(MAX_STEM)].trim_end();
    let first = given.unwrap_or(stem).to_owned();
    let mut names = [first]
        .into_iter()
        .chain((2..).map(|n| format!("{stem}-{n}")));
    let is_planned = |name: &str| planned.iter().any(|(profile, _)| profile.name == name);
    let free = names.find(|name| owner(name).is_none() && !is_planned(name));
    free.context("no name is free")
}

fn report(image: &Image, planned: &[(Profile, bool)], json: bool) -> Result<()> {
    let binds = |profile: &Profile| Binds::of(profile.pcrs(), false);
    if json {
        let one = |(profile, is_new): &(Profile, bool)| {
            json!({
                "name": profile.name,
                "bank": profile.bank(),
                "pcrs": profile.pcrs(),
                "files": null,
                "binds": binds(profile),
                "new": is_new,
            })
        };
        // The first is also at the top, where every other form of `approve` has its profile.
        let mut report = planned.first().map(one).unwrap_or_default();
        report["version"] = image.version().into();
        report["profiles"] = planned.iter().map(one).collect();
        return output::json(&report);
    }
    for (profile, is_new) in planned {
        let (version, name) = (image.version(), text::line(&profile.name));
        let approved = if *is_new {
            "approved"
        } else {
            "already approved"
        };
        let binds = binds(profile);
        output::line(format!(
            "{approved} version {version} as {name} (binds: {binds})"
        ))?;
    }
    Ok(())
}
