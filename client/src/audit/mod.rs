//! Auditing vaults, one's own or other owners'. It needs no key of theirs.

mod book;
mod inventory;
mod outlines;
mod spot_check;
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

use self::book::Book;
pub use self::{
    spot_check::{Condition, SpotCheck},
    tokens::Handover,
};
use crate::{Client, Error, Result, Vault};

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

impl Client {
    /// Audits `vaults`, and reports the nodes that do not pass to the TTP. What goes wrong with one
    /// vault is in the report, and does not stop the others.
    pub async fn audit(&self, vaults: &[Vault], method: Method) -> Audit<'_> {
        let (auditor, time) = (Auditor::new(self.session()), Timestamp::now());
        let audits = stream::iter(vaults).map(|vault| vault.audit(&auditor, method));
        let (mut audits, mut reports, mut failures) = (audits.buffered(BATCH), vec![], vec![]);
        while let Some((report, details)) = audits.next().await {
            failures.extend(details.map(|(listing, nodes)| (reports.len(), listing, nodes)));
            reports.push(report);
        }
        drop(audits);
        let report = Report {
            network: self.session().caller.network,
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
}

impl Audit<'_> {
    pub fn traffic(&self) -> Traffic {
        self.auditor.traffic()
    }

    /// Watches the nodes that failed for up to `patience`, and notes which have mended.
    pub async fn confirm_repairs(&mut self, patience: Duration) {
        let (auditor, end) = (&self.auditor, Instant::now() + patience);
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

impl Vault {
    async fn audit(
        &self,
        auditor: &Auditor<'_>,
        method: Method,
    ) -> (VaultReport, Option<(Listing, Vec<Examined>)>) {
        let mut report = VaultReport {
            id: self.id(),
            owner: self.placement().vault.owner,
            epoch: self.placement().epoch,
            stripes: 0,
            error: None,
            tokens: None,
            nodes: Vec::new(),
        };
        let prepared = self.list(auditor).await.and_then(|listing| {
            let round = match method {
                Method::Proof => Spent::default(),
                Method::Token => self.spend_round(&listing, &mut report.tokens)?,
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
        let (vault, nodes) = (self.id(), faulty.map(|n| n.id).collect::<Vec<_>>());
        if nodes.is_empty() {
            return (report, None);
        }
        let _ = timeout(
            REPORTING,
            self.session().ask_ttp(TtpOp::Report { vault, nodes }),
        )
        .await;
        (report, Some((listing, examined)))
    }

    /// The vault's stripes. What this user has seen of its log, here or in any command, stays in.
    async fn list(&self, auditor: &Auditor<'_>) -> Result<Listing> {
        let (home, name) = (self.client().home(), format!("{}.audited", self.id()));
        let mut seen: BTreeSet<RecordId> = home.cached(&name).unwrap_or_default();
        seen.extend(self.view().heads());
        let known = outlines::load(self).unwrap_or_default();
        let mut listing = auditor.list_again(&self.placement(), &seen, &known).await;
        let may_have_restarted = |error: &CallError| match error {
            CallError::Net(error) => !matches!(error, NetError::Silent(_)),
            other => matches!(other, CallError::NotMember(_)),
        };
        if listing.errors().any(may_have_restarted) {
            let news = self.session().changes();
            self.client().link().refresh(&[self.id()]).await;
            if news.has_changed().unwrap_or(false) {
                listing = auditor.list_again(&self.placement(), &seen, &known).await;
            }
        }
        // One node's refusal must not be able to call off the audit of all.
        let is_refusal = |error: &CallError| matches!(error, CallError::Denied(Denial::Forbidden));
        if !listing.is_complete && !self.is_own() && listing.errors().any(is_refusal) {
            return Err(Error::NoAccess("audit"));
        }
        home.update_cache(&name, || Some(&listing.seen));
        if !listing.outlines.is_empty() && !listing.outlines.keys().eq(known.keys()) {
            outlines::save(self, &listing.outlines);
        }
        Ok(listing)
    }

    fn spend_round(&self, listing: &Listing, used: &mut Option<TokenUse>) -> Result<Spent> {
        let (round, rounds_left) = Book::change(self, |book| {
            let round = book.spend(self.code(), &|id| listing.stripes.contains_key(id));
            (round, book.rounds())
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
}
