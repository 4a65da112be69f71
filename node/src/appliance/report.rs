//! What the machine says of itself: to init, for the console and to judge an image on trial, and to
//! anyone who asks.

use std::{convert::Infallible, time::Duration};

use shardkeep_program::supervision::{BOOT_REPORT, BootReport, NODE_REPORT, NodeReport, Outcome};
use shardkeep_protocol::{
    attest::Refusal,
    file,
    id::NodeId,
    wire::added::appliance::{ApplianceStatus, TtpStatus},
};
use tokio::time::sleep;

use super::{
    Appliance, Running,
    sealed_ttp::{KeyState, REPLACE},
};

const PERIOD: Duration = Duration::from_millis(500);

impl Appliance {
    pub(super) async fn keep_reporting(&self) -> Infallible {
        let mut written = None;
        loop {
            let report = Some(self.report().0);
            if report != written
                && let Some(Ok(text)) = report.as_ref().map(toml::to_string)
                && file::replace(&self.folder.join(NODE_REPORT), text.as_bytes(), 0o644).is_ok()
            {
                written = report;
            }
            sleep(PERIOD).await;
        }
    }

    pub(super) fn boot_report(&self) -> BootReport {
        file::read_toml(&self.folder.join(BOOT_REPORT)).unwrap_or_default()
    }

    pub fn status(&self) -> ApplianceStatus {
        // In this order, an image that is gone has its failure in the report.
        let has_next_image = self.upload.is_waiting();
        let (boot, (report, ttp)) = (self.boot_report(), self.report());
        let mut status = self.boot.clone();
        status.id = self.id.lock().clone().ok();
        (status.state, status.advice, status.ttp) = (report.state, report.advice, ttp);
        status.has_next_image = has_next_image;
        (status.on_trial, status.upgrade_failure) = (boot.on_trial, boot.upgrade_failure);
        status
    }

    fn report(&self) -> (NodeReport, Option<TtpStatus>) {
        let (id, node) = (self.id.lock().clone(), self.running());
        let (state, advice, storage) = match (&id, &node) {
            (Err(why), _) => ("starting", why.clone(), Outcome::Pending),
            (Ok(_), None) => ("waiting for its network", ALONE.into(), Outcome::Pending),
            (Ok(id), Some(node)) => storage_state(node, *id),
        };
        let (ttp, of_ttp) = self.ttp_state(node.as_deref()).unzip();
        let report = NodeReport {
            id: id.ok().map(|id| id.to_string()),
            state: state.into(),
            advice,
            ttp: ttp.as_ref().map(|ttp: &TtpStatus| ttp.state.clone()),
            outcome: match (storage, of_ttp) {
                (Outcome::Refused, _) | (_, Some(Outcome::Refused)) => Outcome::Refused,
                (Outcome::Working, None | Some(Outcome::Working)) => Outcome::Working,
                _ => Outcome::Pending,
            },
        };
        (report, ttp)
    }

    fn ttp_state(&self, node: Option<&Running>) -> Option<(TtpStatus, Outcome)> {
        let (key, shut) = match self.sealed.state() {
            KeyState::Absent => return None,
            KeyState::Open(key) => (Some(key), None),
            KeyState::Shut { ttp, why, may_pass } => (ttp, Some((why, may_pass))),
        };
        let stopped = |why, outcome| Some((TtpStatus::new(key, false, why), outcome));
        let Some(node) = node else {
            let why = shut.map_or("starting".into(), |(why, _)| why);
            return stopped(why, Outcome::Pending);
        };
        if key.is_some_and(|key| !node.session.directory().is_serving(key)) {
            return stopped("removed".into(), Outcome::Working);
        }
        match (shut, self.ttp_failure.lock().clone(), &node.ttp) {
            (Some((why, true)), ..) => stopped(why, Outcome::Pending),
            (Some((why, false)), ..) => stopped(why, Outcome::Refused),
            (None, Some(why), _) => stopped(
                format!("{why}. If a restart does not help, {REPLACE}"),
                Outcome::Refused,
            ),
            (None, None, None) => stopped("starting".into(), Outcome::Pending),
            (None, None, Some(ttp)) => {
                let (state, outcome) = match (ttp.fault(), ttp.role()) {
                    (Some(why), _) => (format!("stands aside: {why}"), Outcome::Pending),
                    (None, role) if role.is_serving() => (role.to_string(), Outcome::Working),
                    (None, role) => (role.to_string(), Outcome::Pending),
                };
                Some((TtpStatus::new(key, true, state), outcome))
            }
        }
    }
}

const ALONE: &str = "No node of the network answers. For a new network, give its first machines \
    their keys with `shardkeep appliance make-ttp`. Otherwise check the addresses in network.toml.";

fn storage_state(node: &Running, id: NodeId) -> (&'static str, String, Outcome) {
    if let Some(refusal) = node.membership.refusal() {
        let id = id.short();
        let (remedy, outcome) = match &refusal {
            Refusal::Banned => (format!("`shardkeep node unban {id}` lifts that."), Outcome::Refused),
            _ if refusal.proves_tpm() => (
                format!("See `shardkeep inspect {id}`. If this machine is in a good state, run `shardkeep approve --image FILE --like {id}`."),
                Outcome::Refused,
            ),
            _ => (
                "To trust its TPM, add its id to the pinned ones, and run `shardkeep appliance trust`.".into(),
                Outcome::Pending,
            ),
        };
        return ("refused", format!("{refusal}. {remedy}"), outcome);
    }
    if let Some(why) = node.membership.store_fault() {
        return ("its store does not open", why, Outcome::Refused);
    }
    if let Some(why) = node.membership.tpm_fault() {
        return ("waiting for its TPM", why, Outcome::Pending);
    }
    if node.membership.holder().is_none() {
        let advice = match node.session.directory().leader() {
            Some(_) => "It is proving to the TTP what it booted.",
            None => "It waits for a TTP to lead. `shardkeep ttp list` shows them.",
        };
        return ("joining", advice.into(), Outcome::Pending);
    }
    match node.health.check() {
        Ok(()) => ("serving", String::new(), Outcome::Working),
        // It is admitted, and to look at a large store takes longer than any trial.
        Err(why) if node.health.is_listed() => ("serving", why, Outcome::Working),
        Err(why) => ("not serving", why, Outcome::Pending),
    }
}
