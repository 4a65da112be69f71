//! The list with which `status` and `vault status` end.

use anyhow::Result;

use crate::cli::output;

/// Prints nothing if there are no `items`.
pub fn show(items: &[String]) -> Result<()> {
    if !items.is_empty() {
        output::line("\nNeeds attention:")?;
    }
    items
        .iter()
        .try_for_each(|item| output::line(format!("- {item}")))
}
