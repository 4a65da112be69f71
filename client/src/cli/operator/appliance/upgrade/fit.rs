//! Whether a machine runs the image, and whether it would be admitted on it.

use anyhow::{Result, bail, ensure};
use shardkeep_protocol::{
    attest::{
        Measurements,
        image::{BOOT_PCR, MODEL_PCRS},
    },
    file::show,
    text,
    wire::{
        ProfileReport,
        added::appliance::{ApplianceStatus, TtpStatus},
    },
};

use super::{Rollout, Target};
use crate::cli::operator::{pcrs::with_empty_pcrs, profiles::binds_daemon};

impl Rollout<'_> {
    /// Those that approve the image.
    pub(super) async fn profiles(&self) -> Result<Vec<ProfileReport>> {
        let mut profiles = self.operator.profiles().await?;
        profiles.retain(|profile| self.image.is_in(profile.bank, &profile.pcrs));
        let path = show(&self.command.image);
        ensure!(
            !profiles.is_empty(),
            "no profile approves {path}; run `shardkeep approve --image` on it first"
        );
        Ok(profiles)
    }

    pub(super) fn runs_image(&self, status: &ApplianceStatus) -> bool {
        let path = |shown| {
            self.image
                .path_of(&with_empty_pcrs(Measurements::clone(shown)))
        };
        status.boot.iter().any(|shown| path(shown).is_some())
    }

    /// The profiles that should admit the machine once it runs the image. The machine's word on its
    /// firmware only chooses among what the operator has approved.
    pub(super) fn fitting<'a>(
        &self,
        profiles: &'a [ProfileReport],
        target: &Target,
        status: &ApplianceStatus,
    ) -> Result<Vec<&'a ProfileReport>> {
        let fits = |profile: &&ProfileReport| {
            let path = self.image.expected_path(status.path);
            let expected = self.image.measurements(profile.bank, path).pcrs;
            let shown = status.boot.iter().find(|shown| shown.bank == profile.bank);
            let is_same_model = |pcr| {
                let approved = profile.pcrs.get(pcr);
                approved.is_none() || approved == shown.and_then(|shown| shown.pcrs.get(pcr))
            };
            MODEL_PCRS.iter().all(is_same_model)
                && (status.path.is_none() || expected.get(&BOOT_PCR) == profile.pcrs.get(&BOOT_PCR))
        };
        let (fitting, id) = (
            Vec::from_iter(profiles.iter().filter(fits)),
            target.id.short(),
        );
        ensure!(
            !fitting.is_empty(),
            "no profile approves that image on the firmware of {id}; run `shardkeep approve --image` again, or with `--like {id}` if that node is refused"
        );
        let directory = self.operator.session().directory();
        let is_needed = |ttp: &&TtpStatus| ttp.key.is_none_or(|key| directory.is_serving(key));
        let ttp = status.ttp.as_ref().filter(is_needed);
        if let Some(ttp) = ttp.filter(|ttp| !ttp.is_running && !status.on_trial) {
            let why = text::line(&ttp.state);
            bail!(
                "the TTP on {id} does not run, so no new image would pass its trial there: {why}"
            );
        }
        ensure!(
            ttp.is_none() || fitting.iter().any(|profile| binds_daemon(profile)),
            "{id} holds a TTP's keys, and the profile of that image admits any firmware; approve it for the machine's model first"
        );
        Ok(fitting)
    }
}
