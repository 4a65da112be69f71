//! Results go to stdout; progress and warnings to stderr.

pub mod attention;
pub mod moves;

use std::{
    fmt::Display,
    io::{self, Write},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use shardkeep::transfer::{Notice, Progress};
use shardkeep_protocol::{policy::Terms, text};

/// Prints a line of the result. Unlike `println!`, it does not panic when the reader has gone.
pub fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value)?)
}

/// Prints `value` for a script, or `text` for a person.
pub fn either(as_json: bool, value: &impl Serialize, text: impl Display) -> Result<()> {
    if as_json { json(value) } else { line(text) }
}

/// Prints rows with their columns lined up.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        line(cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub fn warn(text: impl Display) {
    let _ = writeln!(io::stderr(), "shardkeep: warning: {text}");
}

/// Says how a long command is getting on.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// A count and its noun, such as `1 file` or `2 files`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let output = error
        .chain()
        .filter_map(|cause| match cause.downcast_ref() {
            Some(shardkeep::Error::Output(error)) => Some(error),
            _ => cause.downcast_ref::<io::Error>(),
        });
    output
        .into_iter()
        .any(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// A progress bar, if stderr is a terminal. It goes when this is dropped.
pub struct Meter {
    pub progress: Arc<Progress>,
    bar: ProgressBar,
}

impl Meter {
    pub fn start() -> Self {
        const TEMPLATE: &str = "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {msg}";
        let style =
            ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(0).with_style(style);
        let above = bar.clone();
        let progress = Arc::new(Progress::with_listener(move |notice| {
            above.suspend(|| match notice {
                Notice::Warning(text) => warn(text),
                Notice::Failure(text) => drop(writeln!(io::stderr(), "shardkeep: {text}")),
            });
        }));
        if !bar.is_hidden() {
            let (bar, progress) = (bar.clone(), progress.clone());
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_millis(200));
                while !bar.is_finished() {
                    let totals = progress.totals();
                    bar.set_length(progress.total.load(Relaxed).max(totals.bytes));
                    bar.set_position(totals.bytes);
                    bar.set_message(counted(totals.files, "file"));
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
        }
        Self { progress, bar }
    }

    pub fn is_shown(&self) -> bool {
        !self.bar.is_hidden()
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// A node's zone and tier, as cells of a table.
pub fn terms(terms: Option<&Terms>) -> [String; 2] {
    match terms.filter(|terms| !terms.zone.is_empty()) {
        Some(t) => [
            t.zone.clone(),
            format!("{}:{}:{}", t.tier, t.price, t.value),
        ]
        .map(|cell| text::line(&cell)),
        None => ["-", "-"].map(String::from),
    }
}
