//! Auditing vaults, one's own or other owners'. It needs no key of theirs.

mod inventory;
mod outlines;
mod spot_check;
mod standby;
mod token_file;
mod tokens;

use std::{collections::BTreeSet, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use shardkeep_protocol::{
    audit::{
        report::{Method, Outcome, Report, TokenUse, VaultReport},
        token::Spent,
    },
    id::RecordId,
    limits::BATCH,
    net::{
        CallError, NetError,
        audit::{Auditor, Examined, Listing, Traffic},
    },
    time::Timestamp,
    wire::{Denial, TtpOp},
};
use tokio::time::{Instant, timeout, timeout_at};

use self::token_file::TokenFile;
pub use self::{
    spot_check::{Condition, SpotCheck},
    tokens::Handover,
};
pub(crate) use self::{
    spot_check::{QUICK_CHECK, THOROUGH_CHECK, spot_check},
    standby::check_standby,
    tokens::{import_tokens, prepare_tokens, prepare_tokens_for},
};
use crate::{Error, Result, connection::Account, log::Log};

const INCOMPLETE: &str =
    "too few nodes gave the log, or part of it is missing, so some stripes may not be known";
/// How long the TTP has to take a report. The audit's result does not depend on it.
const REPORTING: Duration = Duration::from_secs(2);

/// One run of audits, with what it takes to look at its failures again.
pub struct Audit<'a> {
    pub report: Report,
    auditor: Auditor<'a>,
    /// For each vault of the report on which some node failed, its number and the details.
    failures: Vec<(usize, Listing, Vec<Examined>)>,
}

/// Audits `vaults`, and reports the nodes that do not pass to the TTP. What goes wrong with one
/// vault is in the report, and does not stop the others.
pub(crate) async fn run<'a>(account: &'a Account, vaults: &[Log], method: Method) -> Audit<'a> {
    let (auditor, time) = (Auditor::new(account.session()), Timestamp::now());
    let audits = stream::iter(vaults).map(|vault| audit_one(vault, &auditor, method));
    let (mut audits, mut reports, mut failures) = (audits.buffered(BATCH), vec![], vec![]);
    while let Some((report, details)) = audits.next().await {
        failures.extend(details.map(|(listing, nodes)| (reports.len(), listing, nodes)));
        reports.push(report);
    }
    drop(audits);
    let report = Report {
        network: account.session().caller.network,
        time,
        method,
        vaults: reports,
    };
    Audit {
        report,
        auditor,
        failures,
    }
}

impl Audit<'_> {
    pub fn traffic(&self) -> Traffic {
        self.auditor.traffic()
    }

    /// Watches the nodes that failed for up to `max_wait`, and notes which have been repaired.
    pub async fn confirm_repairs(&mut self, max_wait: Duration) {
        let (auditor, end) = (&self.auditor, Instant::now() + max_wait);
        let failed = self.failures.iter().flat_map(|(vault, listing, nodes)| {
            let nodes = nodes.iter().enumerate();
            let nodes = nodes.filter(|(_, node)| node.finding.outcome.is_failure());
            nodes.map(move |(number, node)| async move {
                let repair = timeout_at(end, auditor.follow_up(listing, node)).await;
                repair.map(|repair| (*vault, number, repair))
            })
        });
        for (vault, node, repair) in join_all(failed).await.into_iter().flatten() {
            self.report.vaults[vault].nodes[node].repair = Some(repair);
        }
    }
}

async fn audit_one(
    log: &Log,
    auditor: &Auditor<'_>,
    method: Method,
) -> (VaultReport, Option<(Listing, Vec<Examined>)>) {
    let mut report = VaultReport {
        id: log.id(),
        owner: log.placement().vault.owner,
        epoch: log.placement().epoch,
        stripes: 0,
        error: None,
        tokens: None,
        nodes: Vec::new(),
    };
    let prepared = list_stripes(log, auditor).await.and_then(|listing| {
        let round = match method {
            Method::Proof => Spent::default(),
            Method::Token => spend_round(log, &listing, &mut report.tokens)?,
        };
        Ok((listing, round))
    });
    let (listing, round) = match prepared {
        Ok(prepared) => prepared,
        Err(error) => {
            report.error = Some(error.to_string());
            return (report, None);
        }
    };
    let examined = auditor.examine(&listing, &round).await;
    (report.epoch, report.stripes) = (listing.placement.epoch, listing.stripes.len() as u64);
    report.error = (!listing.is_complete).then(|| INCOMPLETE.into());
    report.nodes = examined.iter().map(|node| node.finding.clone()).collect();
    let faulty = report.nodes.iter().filter(|n| n.outcome != Outcome::Passed);
    let (vault, nodes) = (log.id(), faulty.map(|n| n.id).collect::<Vec<_>>());
    if nodes.is_empty() {
        return (report, None);
    }
    let _ = timeout(
        REPORTING,
        log.session().ask_ttp(TtpOp::Report { vault, nodes }),
    )
    .await;
    (report, Some((listing, examined)))
}

/// The vault's stripes. What this user has seen of its log, here or in any command, stays in.
async fn list_stripes(log: &Log, auditor: &Auditor<'_>) -> Result<Listing> {
    let (home, name) = (log.account().home(), format!("{}.audited", log.id()));
    let mut seen: BTreeSet<RecordId> = home.cached(&name).unwrap_or_default();
    seen.extend(log.view().heads());
    let known = outlines::load(log).unwrap_or_default();
    let mut listing = auditor.list_again(&log.placement(), &seen, &known).await;
    let may_have_restarted = |error: &CallError| match error {
        CallError::Net(error) => !matches!(error, NetError::Silent(_)),
        other => matches!(other, CallError::NotMember(_)),
    };
    if listing.errors().any(may_have_restarted) {
        let news = log.session().changes();
        log.holders.link().refresh(&[log.id()]).await;
        if news.has_changed().unwrap_or(false) {
            listing = auditor.list_again(&log.placement(), &seen, &known).await;
        }
    }
    // One node's refusal must not be able to call off the audit of all.
    let is_refusal = |error: &CallError| matches!(error, CallError::Denied(Denial::Forbidden));
    if !listing.is_complete && !log.is_own() && listing.errors().any(is_refusal) {
        return Err(Error::NoAccess("audit"));
    }
    home.update_cache(&name, || Some(&listing.seen));
    if !listing.outlines.is_empty() && !listing.outlines.keys().eq(known.keys()) {
        outlines::save(log, &listing.outlines);
    }
    Ok(listing)
}

fn spend_round(log: &Log, listing: &Listing, used: &mut Option<TokenUse>) -> Result<Spent> {
    let (round, rounds_left) = TokenFile::change(log, |tokens| {
        let round = tokens.spend(log.code(), &|id| listing.stripes.contains_key(id));
        (round, tokens.rounds())
    })?;
    let round = round.ok_or(Error::invalid(
        "no tokens are left; the owner makes them with `shardkeep audit-prepare`",
    ))?;
    *used = Some(TokenUse {
        rounds_left,
        uncovered: (listing.stripes.len() - round.covered.len()) as u64,
    });
    Ok(round)
}
