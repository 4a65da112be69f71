//! Sealing a change into a commit, and claiming the stripes that it borrows when a prune races it.
//!
//! A writer commits and then reads the log; a prune commits and then reads the log. At least one of
//! them sees the other, and that one makes sure that the borrowed stripes stay.

use std::sync::Arc;

use futures::future::BoxFuture;
use shardkeep_protocol::{
    codec,
    id::RecordId,
    log::{Claims, Commit},
    stripe::{Stripe, StripeRef},
};

use super::{VaultCopy, change::Change};
use crate::{Result, log::View};

/// The stripes that one commit claims again. Receipts list them, and must stay within a page.
const MAX_REUSES: usize = 2048;

/// A commit before it has a place in the log.
#[derive(Default)]
pub(crate) struct CommitDraft {
    pub stripes: Vec<Stripe>,
    pub claims: Claims,
    pub change: Change,
}

impl VaultCopy {
    /// Commits `draft` on top of `view`.
    pub(crate) async fn commit_on(&self, view: &View, draft: CommitDraft) -> Result<RecordId> {
        let parents = view.parents();
        self.commit_at(view, parents, view.height() + 1, draft)
            .await
    }

    /// `view` holds `parents`.
    pub(crate) fn commit_at<'a>(
        &'a self,
        view: &'a View,
        parents: Vec<RecordId>,
        height: u64,
        draft: CommitDraft,
    ) -> BoxFuture<'a, Result<RecordId>> {
        Box::pin(async move {
            let change = zeroize::Zeroizing::new(codec::encode(&draft.change));
            let commit = Commit {
                parents,
                height,
                stripes: draft.stripes,
                claims: draft.claims,
                checkpoint: draft.change.root.is_some(),
                key: Default::default(),
                change: Default::default(),
            };
            self.log.append_commit(view, commit, &change).await
        })
    }

    /// Claims `stripes`, which brings back those in the trash, and fails if one is erased. Returns
    /// the log as it is afterwards.
    pub(crate) async fn claim(
        &self,
        mut view: Arc<View>,
        stripes: &[StripeRef],
        change: impl Fn() -> Change,
    ) -> Result<Arc<View>> {
        for page in stripes.chunks(MAX_REUSES) {
            let mut draft = CommitDraft {
                change: change(),
                ..CommitDraft::default()
            };
            draft.claims.reuses = page.to_vec();
            self.commit_on(&view, draft).await?;
            view = self.log.read_log().await?;
        }
        Ok(view)
    }

    /// Commits claims that change nothing in the catalogue.
    pub(crate) async fn commit_claims(&self, claims: Claims) -> Result<()> {
        let draft = CommitDraft {
            claims,
            ..CommitDraft::default()
        };
        let view = self.log.read_log().await?;
        self.commit_on(&view, draft).await.map(drop)
    }
}
