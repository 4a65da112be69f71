//! Where the values of PCRs come from: a machine that was refused, or a file.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{Bank, IMA_PCR, Measurements},
    id::NodeId,
    wire::{Inspection, ProfileReport},
};

use crate::cli::operator::evidence::read_pcrs;

/// What a slow TPM adds to the pause between a refused node's attempts.
const NEXT_ATTEMPT: Duration = Duration::from_secs(20);

/// A member is asked only for what the profiles need, so the attempt at which it was evicted may
/// lack some of the `wanted` PCRs. Its next one shows all that the TTP ever asks for.
pub async fn inspect(
    operator: &Operator,
    node: NodeId,
    wanted: &[u8],
    profiles: &[ProfileReport],
) -> shardkeep::Result<Inspection> {
    let end = Instant::now() + 2 * operator.session().timers().offline + NEXT_ATTEMPT;
    let members_show_ima = profiles.iter().any(|profile| profile.files.is_some());
    loop {
        let machine = operator.inspect(node).await?;
        let is_enough = machine.refusal.measurements().is_none_or(|shown| {
            let has = |pcr| shown.pcrs.contains_key(pcr);
            has(&IMA_PCR) && !members_show_ima || wanted.iter().all(has)
        });
        if is_enough || Instant::now() > end {
            return Ok(machine);
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// What a machine's TPM signed, if that is still what the operator saw.
pub fn shown_by(machine: &Inspection, expect: Option<&str>) -> Result<Measurements> {
    let shown = machine.refusal.measurements();
    let shown = shown.context("that node was refused before its measurements could be trusted")?;
    ensure!(
        expect.is_none_or(|expected| expected.trim() == machine.fingerprint()),
        "that node no longer shows what you inspected; inspect it again"
    );
    Ok(shown.clone())
}

pub fn listed_in(path: &Path) -> Result<Measurements> {
    let mut banks = read_pcrs(path)?.into_iter();
    let values = banks.find(|values| values.bank != Bank::Sha1);
    values.context("the file has no SHA-2 values")
}
