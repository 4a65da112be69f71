//! Stopping a `put` that cannot fit before it fills the swarm.
//!
//! The first look comes before the first stripe leaves, and others follow as the upload goes on,
//! since other writers take room too. Each starts with what costs least: the source's size against
//! what the client has heard, then against the holders' word, and only then what really differs.

use std::path::Path;

use tokio::task::block_in_place;

use super::{
    PutOptions,
    put::Put,
    source::{Walker, size_of},
};
use crate::{
    Error, Result,
    base::Progress,
    catalogue::{CatalogueWriter, VaultCopy},
};

/// A look is due each time that this part of what was left has been sent.
const STEPS: u64 = 8;

/// Less than this is never worth a look, so a small `put` asks nothing.
fn least_step(vault: &VaultCopy) -> u64 {
    vault.code().capacity() as u64 / 2
}

pub(super) struct Forecast<'a> {
    source: &'a Path,
    /// The most that the whole `put` sends, once that has been measured.
    total: Option<u64>,
    /// Whether the total leaves out what the vault has already.
    is_exact: bool,
    /// The bytes sent at which the next look is due.
    due: u64,
}

impl<'a> Forecast<'a> {
    pub(super) fn new(source: &'a Path, vault: &VaultCopy) -> Self {
        Self {
            source,
            total: None,
            is_exact: false,
            due: least_step(vault),
        }
    }
}

impl Put<'_> {
    /// Fails if a look is due, and shows that the rest cannot fit.
    pub(super) async fn check_space(&mut self) -> Result<()> {
        let sent = self.sent;
        let Some(mut forecast) = self.forecast.take_if(|forecast| sent >= forecast.due) else {
            return Ok(());
        };
        let (vault, excludes) = (self.catalogue.vault(), &self.options.excludes);
        let measure = || block_in_place(|| size_of(forecast.source, excludes));
        let mut total = forecast.total.unwrap_or_else(measure);
        if !vault
            .content
            .has_ample_space(total.saturating_sub(sent))
            .await
        {
            let landed = sent.saturating_sub(self.change.packer.land().await?);
            match vault
                .content
                .check_space(total.saturating_sub(landed))
                .await
            {
                Err(Error::Full { .. } | Error::Quota(_)) if !forecast.is_exact => {
                    total = Box::pin(self.bytes_to_send(forecast.source)).await?;
                    forecast.is_exact = true;
                    vault
                        .content
                        .check_space(total.saturating_sub(landed))
                        .await?;
                }
                outcome => outcome?,
            }
        }
        let step = (total.saturating_sub(sent) / STEPS).max(least_step(vault));
        (forecast.total, forecast.due) = (Some(total), sent.saturating_add(step));
        self.forecast = Some(forecast);
        Ok(())
    }

    /// What the whole `put` sends, by a dry run.
    async fn bytes_to_send(&self, source: &Path) -> Result<u64> {
        let (catalogue, progress) = (self.catalogue, Progress::default());
        let options = PutOptions {
            dry_run: true,
            ..self.options.clone()
        };
        let change = CatalogueWriter::new(catalogue.vault(), &catalogue.view);
        let mut trial = Put::new(catalogue, change, self.target, &options, &progress);
        (trial.resume, trial.checked) = (self.resume.clone(), self.checked.clone());
        trial.only_counts = true;
        trial.walk(Walker::new(source, &options.excludes)?).await?;
        Ok(progress.totals().sent)
    }
}
