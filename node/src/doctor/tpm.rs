//! Whether this machine would be admitted. It attests to itself, with the TTP's code and profiles.

use std::time::Duration;

use shardkeep_protocol::{
    attest::{
        self, Admitted, Bank, Binding, Evidence, FIRMWARE_PCRS, Identity, ImaFault, Inventory,
        Pending, Refusal, Replay, Trust,
    },
    id::NodeId,
    net::CallError,
    time::Timestamp,
    wire::{Denial, TtpOp},
};

use super::{Check, Finding, swarm::Swarm};
use crate::tpm::{Tpm, TpmConfig, TpmError};

const TPM: Check = Check("tpm");
const ATTEMPTS: usize = 4;

/// The findings, and the TPM if it answers.
pub(super) async fn examine(
    config: &TpmConfig,
    swarm: Option<&Swarm>,
) -> (Vec<Finding>, Option<Tpm>) {
    let tpm = match Tpm::open(config) {
        Ok(tpm) => tpm,
        Err(error) => {
            return (
                vec![TPM.fail(error, "correct [tpm] in the configuration")],
                None,
            );
        }
    };
    let identity = match with_retries(async || tpm.identity().await).await {
        Ok(identity) => identity,
        Err(error) => return (vec![advise(error)], None),
    };
    let mut findings = vec![TPM.ok(format!("it answers at {}", config.tcti))];
    if let Err(last) = attest(&tpm, &identity, swarm, &mut findings).await {
        findings.push(last);
    }
    (findings, Some(tpm))
}

/// Without a resource manager, a daemon that is using the TPM can spoil a job.
pub(super) async fn with_retries<T>(
    job: impl AsyncFn() -> Result<T, TpmError>,
) -> Result<T, TpmError> {
    let mut outcome = job().await;
    for _ in 1..ATTEMPTS {
        if let Err(TpmError::Command { .. } | TpmError::Output(_)) = outcome {
            tokio::time::sleep(Duration::from_millis(rand::random_range(500..1500))).await;
            outcome = job().await;
        }
    }
    outcome
}

fn advise(error: TpmError) -> Finding {
    match error {
        TpmError::File { .. } => Check("event log").fail(error, "see `logs` below"),
        TpmError::Command { .. } => TPM.fail(
            error,
            "the owner and endorsement hierarchies must be enabled, with empty passwords",
        ),
        _ => TPM.fail(
            error,
            "check [tpm] in the configuration, and that the TPM is on",
        ),
    }
}

async fn attest(
    tpm: &Tpm,
    identity: &Identity,
    swarm: Option<&Swarm>,
    findings: &mut Vec<Finding>,
) -> Result<(), Finding> {
    let unfit = |refusal| Check("ek").fail(refusal, "choose another `ek` under [tpm]");
    let id = identity.node_id().map_err(unfit)?;
    findings.extend([
        Check("ek").ok(format!("the node's id is {id}")),
        certificate(identity, id, swarm).await,
        banks(&identity.banks),
    ]);

    // Only the TTP knows whether it allows SHA-1, and the findings say where it is needed.
    let trust = Trust {
        pinned: [id].into(),
        allow_sha1: true,
        ..Trust::default()
    };
    let profiles = swarm.map_or(&[][..], |swarm| &swarm.profiles);
    let binding = Binding {
        network: Default::default(),
        peer: Default::default(),
    };
    let (pending, challenge) =
        attest::challenge(identity, &trust, profiles, binding, true, Timestamp::now())
            .map_err(|refusal| Check("quote").fail(refusal, "this TPM cannot attest as it is"))?;
    let evidence = with_retries(async || tpm.answer(&challenge, binding).await).await;
    let evidence = evidence.map_err(advise)?;
    findings.push(event_log(&evidence));
    findings.extend(ima(&evidence));
    findings.push(profile(pending, &evidence, swarm));
    Ok(())
}

/// Only a TTP has the vendors' roots. It judges the certificate before it sets a challenge.
async fn certificate(identity: &Identity, id: NodeId, swarm: Option<&Swarm>) -> Finding {
    let check = Check("certificate");
    let answer = match swarm {
        Some(swarm) => Some(
            swarm
                .session
                .ask_ttp(TtpOp::Identify(identity.clone().into()))
                .await,
        ),
        None => None,
    };
    match (answer, &identity.ek_certificate) {
        (Some(Ok(_)), _) => check.ok("the TTP trusts this TPM"),
        (Some(Err(CallError::Denied(Denial::Refused(refusal)))), _) => {
            let advice = match *refusal {
                Refusal::Banned => format!("the operator can run `shardkeep node unban {}`", id.short()),
                _ => "mend that, or have the operator add the node's id to `pinned` on the TTP".into(),
            };
            check.fail(refusal, advice)
        }
        (_, Some(_)) => check.warn(
            "the TPM has an EK certificate, but no TTP has judged it",
            "run this again once a TTP answers",
        ),
        (_, None) => check.warn(
            "the TPM has no EK certificate",
            "get it from the vendor and set `ek_certificate`, or have the node's id pinned on the TTP",
        ),
    }
}

fn banks(active: &[Bank]) -> Finding {
    let (check, advice) = (Check("banks"), "enable SHA-256 in the firmware's settings");
    let names: Vec<_> = active.iter().map(Bank::to_string).collect();
    match active {
        [] => check.fail("no PCR bank is active", advice),
        [Bank::Sha1] => check.warn(
            "only sha1 is active, which a TTP refuses by default",
            advice,
        ),
        _ => check.ok(format!("active: {}", names.join(", "))),
    }
}

fn event_log(evidence: &Evidence) -> Finding {
    let check = Check("event log");
    let log = match Replay::of(&evidence.event_log) {
        Ok(log) => log,
        Err(refusal) => return check.fail(refusal, "check `event_log` under [tpm]"),
    };
    let logged = Bank::ALL
        .into_iter()
        .filter(|bank| log.bank(*bank).is_some());
    let mut quoted = logged.filter_map(|bank| evidence.pcrs.iter().find(|all| all.bank == bank));
    let Some(shown) = quoted.next() else {
        return check.fail(
            "the firmware measured nothing into the active banks",
            "turn on measured boot, or update the firmware",
        );
    };
    let mut pcrs = log.mismatches(shown);
    pcrs.retain(|pcr| FIRMWARE_PCRS.contains(pcr));
    if pcrs.is_empty() {
        return check.ok(format!("it replays to the TPM's {} PCRs", shown.bank));
    }
    let measurements = shown.clone();
    check.warn(
        Refusal::LogMismatch { measurements, pcrs },
        "update the firmware, or have a profile approved without those PCRs",
    )
}

fn ima(evidence: &Evidence) -> Option<Finding> {
    let (check, mut banks) = (Check("ima"), Bank::ALL.into_iter());
    let bank = banks.find(|bank| evidence.pcrs.iter().any(|all| all.bank == *bank))?;
    Some(match Inventory::shown(evidence, bank, false) {
        Ok(_) if is_blind_to_tmpfs() => check.warn(
            "under ima_policy=tcb, this kernel does not measure what runs from tmpfs",
            "run Linux 6.14 or later, or load a policy that measures tmpfs",
        ),
        Ok(all) => check.ok(format!(
            "the log replays to PCR 10; files: {}, violations: {}",
            all.files.len(),
            all.violations.len()
        )),
        Err(ImaFault::NothingMeasured) => check.ok("it is off, so nothing measures the daemon"),
        Err(ImaFault::NoLog) => check.warn(
            "the kernel measures files, but its log cannot be read",
            "if a profile checks IMA, see `logs` below and `ima_log` under [tpm]",
        ),
        Err(fault) => check.warn(fault, "this matters only if a profile checks IMA"),
    })
}

fn is_blind_to_tmpfs() -> bool {
    let [cmdline, release] = ["/proc/cmdline", "/proc/sys/kernel/osrelease"]
        .map(|path| std::fs::read_to_string(path).unwrap_or_default());
    skips_tmpfs(&cmdline, &release)
}

fn skips_tmpfs(cmdline: &str, release: &str) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    let version: Vec<u32> = numbers.map_while(|number| number.parse().ok()).collect();
    let has_tcb = cmdline.split_whitespace().any(|word| {
        let policies = word.strip_prefix("ima_policy=").unwrap_or_default();
        word == "ima_tcb" || policies.split(['|', '"']).any(|policy| policy == "tcb")
    });
    has_tcb && version < vec![6, 14]
}

fn profile(pending: Pending, evidence: &Evidence, swarm: Option<&Swarm>) -> Finding {
    let (check, id) = (Check("profile"), pending.node_id().short());
    let profiles = swarm.map_or(&[][..], |swarm| &swarm.profiles);
    match pending.verify(evidence, profiles) {
        Ok(Admitted { profile, .. }) => check.ok(format!("this boot meets {:?}", profile.name)),
        Err(refusal) if refusal.measurements().is_none() => check.fail(
            refusal,
            "no profile can admit this machine until that is mended",
        ),
        Err(_) if swarm.is_none() => check.warn(
            "the TPM makes valid quotes, but the approved profiles are unknown",
            "run this again once a TTP answers",
        ),
        // The first machine of a network has to be refused before it can be approved.
        Err(refusal) => {
            let advice = format!(
                "start the node; if this state is good, the operator runs `shardkeep approve {id} --name NAME`"
            );
            match profiles {
                [] => check.warn(refusal, advice),
                _ => check.fail(refusal, advice),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_older_kernels_under_the_tcb_policy_skip_tmpfs() {
        assert!(skips_tmpfs(
            "ro ima_policy=secure_boot|tcb",
            "6.1.0-28-amd64"
        ));
        assert!(!skips_tmpfs("ro ima_policy=tcb", "6.14.2"));
        assert!(!skips_tmpfs("ro ima_policy=appraise_tcb", "6.1.0-28-amd64"));
    }
}
