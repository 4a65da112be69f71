//! The models of machine for which an image is approved, and how each one's firmware starts it.
//!
//! A model's PCRs come from a machine or file that the operator named, or from an image's profile.
//! Any member's word on its path is enough, since all paths are safe.

use anyhow::{Result, bail, ensure};
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{
        Bank, Binds, Measurements, Profile, ProfileError,
        image::{ADD_ON_PCRS, BootPath, EMPTY_PCRS, IMAGE_PCR, Image, MODEL_PCRS},
    },
    id::NodeId,
    wire::{MemberState, ProfileReport},
};

use super::source;
use crate::cli::{
    operator::{pcrs, pick, profiles},
    output,
};

pub struct Model {
    /// What to call it in a message.
    pub label: String,
    /// Those of [`MODEL_PCRS`] that it fixes. With none, it stands for any machine.
    firmware: Measurements,
    /// The ways in which its machines will start the image, as far as they are known.
    pub paths: Vec<BootPath>,
}

impl Model {
    fn new(label: String, mut firmware: Measurements) -> Model {
        firmware.pcrs.retain(|pcr, _| MODEL_PCRS.contains(pcr));
        Model {
            label,
            firmware,
            paths: vec![],
        }
    }

    fn of_profile(profile: &ProfileReport) -> Model {
        let (bank, pcrs) = (profile.bank, profile.pcrs.clone());
        let label = format!("the model in {:?}", profile.name);
        Model::new(label, Measurements { bank, pcrs })
    }

    /// The model of a machine that booted `image`, or something else.
    pub fn of_boot(image: &Image, shown: &Measurements) -> Result<Model> {
        if let Some(&pcr) = MODEL_PCRS.iter().find(|pcr| !shown.pcrs.contains_key(pcr)) {
            bail!(
                "{}; a model needs PCRs 0, 2 and 7",
                ProfileError::NotMeasured(pcr)
            );
        }
        let mut model = Model::new("that model".into(), shown.clone());
        model.paths.extend(image.started_by(shown));
        let own = image.measurements(shown.bank, image.expected_path(None));
        if model.paths.is_empty() {
            ensure!(
                shown.pcrs.get(&IMAGE_PCR) != own.pcrs.get(&IMAGE_PCR),
                "that machine has this image's parts in PCR 11, but {}; nothing was approved",
                pcrs::NOT_STARTED_DIRECTLY
            );
            output::warn(
                "that machine did not boot this image, so only its firmware is taken from it; \
                 this profile admits it once it boots the image",
            );
        } else if ADD_ON_PCRS.iter().any(|&pcr| pcrs::is_filled(shown, pcr)) {
            output::warn(format!("that machine stays refused: {}", pcrs::ADD_ONS));
        } else if shown.pcrs.contains_key(&IMAGE_PCR) && image.path_of(shown).is_none() {
            output::warn(
                "that machine stays refused: it started this image, but its PCR 11 or 15 holds \
                 more than the image puts there; restart it",
            );
        }
        Ok(model)
    }

    fn covers(&self, boot: &Measurements) -> bool {
        let is_met = |(pcr, value)| boot.pcrs.get(pcr) == Some(value);
        boot.bank == self.firmware.bank && self.firmware.pcrs.iter().all(is_met)
    }

    /// The profile of `image` on this model, with no name yet.
    pub fn profile(&self, image: &Image, path: BootPath) -> Result<Profile, ProfileError> {
        let Measurements { bank, mut pcrs } = image.measurements(self.firmware.bank, path);
        pcrs.extend(self.firmware.pcrs.clone());
        Profile::new("", bank, pcrs)
    }
}

/// The models in the images' profiles. Any firmware will do only while no model is known.
pub fn approved(profiles: &[ProfileReport]) -> Vec<Model> {
    let binding = |binds| (profiles.iter()).filter(move |one| profiles::binds(one) == binds);
    let has_models = binding(Binds::Daemon).next().is_some();
    let mut models: Vec<Model> = Vec::new();
    for profile in binding(Binds::Daemon).chain(binding(Binds::DaemonOnAnyFirmware)) {
        let model = Model::of_profile(profile);
        if has_models && profiles::binds(profile) != Binds::Daemon {
            if profile.dependants > 0 {
                output::warn(format!(
                    "only {:?}, which takes any firmware, admits {}; to approve this image for them, run this again with --like NODE",
                    profile.name,
                    output::counted(profile.dependants as u64, "node"),
                ));
            }
        } else if !models.iter().any(|known| known.firmware == model.firmware) {
            models.push(model);
        }
    }
    if models.is_empty() {
        let any = Measurements::new(Bank::Sha256);
        models.push(Model::new("any model".into(), any));
    }
    models
}

/// The model of the node whose id starts with `typed`, be it refused or a member.
pub async fn like(
    operator: &Operator,
    image: &Image<'_>,
    typed: &str,
    expect: Option<&str>,
    profiles: &[ProfileReport],
) -> Result<Model> {
    let node = pick(operator.members().await?, typed)?.id;
    let wanted = [&[IMAGE_PCR][..], &EMPTY_PCRS].concat();
    match source::inspect(operator, node, &wanted, profiles).await {
        Ok(machine) => Model::of_boot(image, &source::shown_by(&machine, expect)?),
        Err(error) => match of_member(operator, node, expect, profiles).await? {
            Some(model) => Ok(model),
            None => Err(anyhow::Error::from(error).context(
                "the firmware of that node is not known; name one that is refused, or give --values",
            )),
        },
    }
}

async fn of_member(
    operator: &Operator,
    node: NodeId,
    expect: Option<&str>,
    profiles: &[ProfileReport],
) -> Result<Option<Model>> {
    let matches = operator.matches().await?;
    let status = operator.appliance_statuses(&[node]).await.pop();
    let boots = status.map_or(vec![], |status| status.boot);
    let met = profiles.iter().filter(|profile| match &matches {
        Some(matches) => (matches.get(&node)).is_some_and(|met| met.contains(&profile.name)),
        // The node's word only chooses among the models that are approved already.
        None => {
            let model = Model::of_profile(profile);
            profiles::binds(profile) == Binds::Daemon && boots.iter().any(|b| model.covers(b))
        }
    });
    let is_whole = |model: &Model| model.firmware.pcrs.len() == MODEL_PCRS.len();
    if let Some(model) = met.clone().map(Model::of_profile).find(is_whole) {
        return Ok(Some(model));
    }
    // It was attested to run an image, so it is that image's daemon which reports the firmware.
    let mut images = met.filter(|profile| profiles::binds(profile).is_image());
    let boot = images.find_map(|profile| boots.iter().find(|boot| boot.bank == profile.bank));
    ensure!(
        boot.is_none() || expect.is_none(),
        "that node is a member now, so it has no fingerprint; leave out --expect to take the firmware that it reports"
    );
    let model = boot.map(|boot| Model::new("that model".into(), boot.clone()));
    Ok(model.filter(is_whole))
}

/// Asks the running members how their firmware started them, for the models with no path yet.
pub async fn learn_paths(
    operator: &Operator,
    image: &Image<'_>,
    models: &mut [Model],
    profiles: &[ProfileReport],
) -> Result<()> {
    let has_appliances = (profiles.iter()).any(|one| profiles::binds(one).is_image());
    if !has_appliances || models.iter().all(|model| !model.paths.is_empty()) {
        return Ok(());
    }
    let mut members = operator.members().await?;
    members.retain(|member| matches!(member.state, MemberState::Ready | MemberState::Full));
    let members = Vec::from_iter(members.iter().map(|member| member.id));
    let statuses = operator.appliance_statuses(&members).await;
    for model in models.iter_mut().filter(|model| model.paths.is_empty()) {
        let theirs = (statuses.iter()).filter(|one| one.boot.iter().any(|boot| model.covers(boot)));
        // PCR 7 fixes whether Secure Boot is on, so signing an image does not change the path.
        let paths = theirs.filter_map(|status| Some(image.expected_path(Some(status.path?))));
        model.paths = paths.collect();
        let needs_signature = |path: &BootPath| !path.measures_kernel && !image.is_signed();
        if image.expected_path(None).measures_kernel && model.paths.iter().any(needs_signature) {
            output::warn(format!(
                "machines of {} seem to have Secure Boot on, and will not start this image until it is signed; signing does not change its profile",
                model.label
            ));
        }
    }
    Ok(())
}
