//! Logs: one event a line on stderr, as text or JSON. No level shows a key, a name or content.

use std::{
    env,
    io::{self, IsTerminal},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

/// Overrides the configured levels, in the syntax of `tracing`'s filters.
pub const VARIABLE: &str = "SHARDKEEP_LOG";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    pub level: Level,
    /// The level for libp2p and the other libraries.
    pub libraries: Level,
    pub format: Format,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self {
            level: Level::Info,
            libraries: Level::Off,
            format: Format::Text,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Off,
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl Level {
    fn filter(self) -> LevelFilter {
        match self {
            Self::Off => LevelFilter::OFF,
            Self::Error => LevelFilter::ERROR,
            Self::Warn => LevelFilter::WARN,
            Self::Info => LevelFilter::INFO,
            Self::Debug => LevelFilter::DEBUG,
            Self::Trace => LevelFilter::TRACE,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
}

/// The filter that the environment asks for, if any.
pub fn asked_for() -> Option<String> {
    env::var(VARIABLE).ok().filter(|text| !text.is_empty())
}

/// Call it once.
pub fn start(config: LogConfig) -> Result<()> {
    let (own, libraries) = (config.level.filter(), config.libraries.filter());
    let wanted = asked_for().unwrap_or_else(|| format!("{libraries},shardkeep={own}"));
    let filter = EnvFilter::try_new(&wanted)
        .ok()
        .with_context(|| format!("{VARIABLE} is {wanted:?}; try `debug` or `shardkeep=debug`"))?;
    let builder = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        // Its own complaint about a closed or full stderr would panic.
        .log_internal_errors(false);
    match config.format {
        Format::Text => builder.with_ansi(io::stderr().is_terminal()).init(),
        Format::Json => builder.json().flatten_event(true).init(),
    }
    Ok(())
}
