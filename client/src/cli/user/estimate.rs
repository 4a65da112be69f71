//! The assumptions behind a durability estimate, and how an estimate is shown.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use shardkeep_protocol::plan::durability::{Assumptions, Estimate};

#[derive(Args)]
#[command(next_help_heading = "Assumptions about durability")]
pub struct Assume {
    /// The mean time between failures of one disk
    #[arg(long, value_name = "HOURS", default_value = "1.2e6", value_parser = positive)]
    mtbf: f64,
    /// During a rebuild, common causes add this many times the usual failure rate
    #[arg(long, value_name = "FACTOR", default_value = "10", value_parser = not_negative)]
    correlation: f64,
    /// The chance that a bit is unreadable
    #[arg(long, value_name = "RATE", default_value = "1e-14", value_parser = probability)]
    bit_error_rate: f64,
    /// What a node rebuilds in a second
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    repair_rate: u64,
    /// From a failure to the start of its rebuild, such as 2h [default: the network's `replace` timer]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    detection: Option<Duration>,
    /// Assume a standby that lacks this much of the data
    #[arg(long, value_name = "SIZE")]
    pub backlog: Option<ByteSize>,
}

fn number(typed: &str, wanted: &str, fits: fn(f64) -> bool) -> Result<f64, String> {
    let parsed = typed.trim().parse::<f64>().ok();
    let usable = parsed.filter(|number| number.is_finite() && fits(*number));
    usable.ok_or(format!("expected a number {wanted}"))
}

fn positive(typed: &str) -> Result<f64, String> {
    number(typed, "of at least 1", |number| number >= 1.0)
}

fn not_negative(typed: &str) -> Result<f64, String> {
    number(typed, "from 0 to 1e9", |number| {
        (0.0..=1e9).contains(&number)
    })
}

fn probability(typed: &str) -> Result<f64, String> {
    number(typed, "from 0 to 1", |number| (0.0..=1.0).contains(&number))
}

/// A size of at least one byte.
pub fn size(typed: &str) -> Result<u64, &'static str> {
    let bytes = typed.trim().parse().map(|size: ByteSize| size.0);
    (bytes.ok().filter(|bytes| (1..u64::MAX).contains(bytes)))
        .ok_or("expected a size from 1 byte to under 16 EiB, such as 240, 10G, 10GiB or 1.5TB")
}

impl Assume {
    pub fn assumptions(&self, replace: Duration) -> Assumptions {
        Assumptions {
            mtbf_hours: self.mtbf,
            correlation: self.correlation,
            bit_error_rate: self.bit_error_rate,
            repair_rate: self.repair_rate,
            detection_hours: self.detection.unwrap_or(replace).as_secs_f64() / 3600.0,
        }
    }
}

pub fn years(estimate: &Estimate) -> String {
    match estimate.mttdl_years() {
        years if years > 1e99 => "over 1e99 years".into(),
        years if (1.0..10_000.0).contains(&years) => format!("{years:.1} years"),
        years => format!("{years:.1e} years"),
    }
}

pub fn yearly(estimate: &Estimate) -> String {
    format!("{:.1e}", estimate.yearly_loss)
}

pub fn assuming(given: &Assumptions) -> String {
    let detection = Duration::try_from_secs_f64((given.detection_hours * 3600.0).round());
    format!(
        "disk MTBF {:e} h, correlation {}, bit error rate {:e}, repair at {}/s after {}",
        given.mtbf_hours,
        given.correlation,
        given.bit_error_rate,
        ByteSize(given.repair_rate),
        humantime::format_duration(detection.unwrap_or(Duration::MAX))
    )
}
