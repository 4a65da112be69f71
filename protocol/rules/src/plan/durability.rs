//! How long until data is lost, on average.
//!
//! Disks fail at random. A failure starts a rebuild, and each further failure among the disks that
//! share its stripes starts it afresh. Data is lost if more disks are down than the plan tolerates,
//! or if a sector is unreadable while exactly that many are. Each cause has a rate, and rates add.

use serde::Serialize;

const HOURS_IN_YEAR: f64 = 365.25 * 24.0;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Assumptions {
    /// The mean time between failures of one disk.
    pub mtbf_hours: f64,
    /// During a rebuild, common causes add this many times the usual failure rate.
    pub correlation: f64,
    /// The chance that a bit cannot be read.
    pub bit_error_rate: f64,
    /// Bytes a second.
    pub repair_rate: u64,
    /// From a failure to the start of its rebuild.
    pub detection_hours: f64,
}

/// Some disks that hold the same data between them.
#[derive(Clone, Copy, Debug)]
pub struct Array {
    pub disks: usize,
    /// How many of the others share stripes with each.
    pub neighbours: usize,
    pub tolerate: usize,
    /// What each holds.
    pub bytes: u64,
}

/// Losses an hour, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct Risk {
    pub failures: f64,
    pub correlated: f64,
    pub unreadable: f64,
}

/// A [`Risk`] as people read it. In JSON, "never" is null.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Estimate {
    pub mttdl_hours: f64,
    pub yearly_loss: f64,
    /// The mean time to loss if each cause were the only one.
    pub failures_hours: f64,
    pub correlated_hours: f64,
    pub unreadable_hours: f64,
}

impl Estimate {
    pub fn mttdl_years(&self) -> f64 {
        self.mttdl_hours / HOURS_IN_YEAR
    }
}

/// The chance of at least one event where `expected` are expected.
fn chance(expected: f64) -> f64 {
    -(-expected).exp_m1()
}

impl Assumptions {
    fn rebuild_hours(&self, bytes: u64) -> f64 {
        self.detection_hours + bytes as f64 / self.repair_rate as f64 / 3600.0
    }

    /// How often `down` disks are down at once, if a rebuild makes failures `stress` times as likely.
    fn rate_of(&self, array: &Array, down: usize, stress: f64) -> f64 {
        let exposure = stress * self.rebuild_hours(array.bytes) / self.mtbf_hours;
        let next = |lost| chance((array.neighbours + 1).saturating_sub(lost) as f64 * exposure);
        array.disks as f64 / self.mtbf_hours * (1..down).map(next).product::<f64>()
    }

    /// The risk to the part `share` of the data on `array`. Lost disks take some of any part with
    /// them, but an unreadable sector must lie within it.
    fn risk_to(&self, array: &Array, share: f64) -> Risk {
        let (tolerate, stress) = (array.tolerate, 1.0 + self.correlation);
        let failures = self.rate_of(array, tolerate + 1, 1.0);
        let survivors = (array.neighbours + 1).saturating_sub(tolerate);
        let bits = 8.0 * share * array.bytes as f64 * survivors as f64;
        let fatal = self.rate_of(array, tolerate + 1, stress);
        // The last rebuild can meet a bad sector only if no further failure cuts it short.
        let critical = self.rate_of(array, tolerate, stress) - fatal;
        Risk {
            failures,
            correlated: fatal - failures,
            unreadable: critical * chance(bits * self.bit_error_rate),
        }
    }

    /// `backlog` is the part of the data that a standby lacks, if there is a standby. The rest is
    /// lost only if the standby, taken to be as safe as the vault, goes before it is copied back.
    pub fn risk(&self, array: &Array, backlog: Option<f64>) -> Risk {
        let alone = self.risk_to(array, 1.0);
        let Some(backlog) = backlog else {
            return alone;
        };
        let restore = self.rebuild_hours(array.bytes.saturating_mul(array.disks as u64));
        let both = chance(alone.total() * restore);
        let uncopied = match backlog > 0.0 {
            true => self.risk_to(array, backlog.min(1.0)),
            false => Risk::default(),
        };
        let mix = |cause: fn(&Risk) -> f64| both * cause(&alone) + (1.0 - both) * cause(&uncopied);
        Risk {
            failures: mix(|risk| risk.failures),
            correlated: mix(|risk| risk.correlated),
            unreadable: mix(|risk| risk.unreadable),
        }
    }
}

impl Risk {
    fn total(&self) -> f64 {
        self.failures + self.correlated + self.unreadable
    }

    pub fn estimate(&self) -> Estimate {
        Estimate {
            mttdl_hours: self.total().recip(),
            yearly_loss: chance(self.total() * HOURS_IN_YEAR),
            failures_hours: self.failures.recip(),
            correlated_hours: self.correlated.recip(),
            unreadable_hours: self.unreadable.recip(),
        }
    }
}

impl std::iter::Sum for Risk {
    fn sum<I: Iterator<Item = Self>>(risks: I) -> Self {
        risks.fold(Self::default(), |sum, risk| Self {
            failures: sum.failures + risk.failures,
            correlated: sum.correlated + risk.correlated,
            unreadable: sum.unreadable + risk.unreadable,
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    const PUBLISHED: Assumptions = Assumptions {
        mtbf_hours: 1.2e6,
        correlation: 10.0,
        bit_error_rate: 1e-14,
        repair_rate: 150_000_000,
        detection_hours: 0.0,
    };
    const MIRRORED: Array = Array {
        disks: 32,
        neighbours: 2,
        tolerate: 1,
        bytes: 500_000_000_000,
    };

    #[track_caller]
    fn assert_near(found: f64, expected: f64, within: f64) {
        let error = (found / expected - 1.0).abs();
        assert!(error < within, "{found:e} is not {expected:e}");
    }

    #[test]
    fn published_two_copy_case_is_reproduced_and_its_rates_add() {
        let estimate = PUBLISHED.risk(&MIRRORED, None).estimate();
        assert_near(estimate.failures_hours, 2.43e10, 0.002);
        assert_near(estimate.correlated_hours, 2.43e9, 0.002);
        assert_near(estimate.unreadable_hours, 4.88e5, 0.002);
        let rate = 1.0 / 2.43e10 + 1.0 / 2.43e9 + 1.0 / 4.88e5;
        assert_near(estimate.mttdl_hours, 1.0 / rate, 0.002);
        assert_near(estimate.yearly_loss, 0.0178, 0.005);
    }

    #[test]
    fn standby_helps_less_the_more_it_lacks() {
        let hours = |backlog| PUBLISHED.risk(&MIRRORED, backlog).estimate().mttdl_hours;
        assert!(hours(Some(0.0)) > 10.0 * hours(Some(0.01)));
        assert!(hours(Some(0.01)) > 10.0 * hours(Some(0.5)));
        assert_near(hours(Some(1.0)), hours(None), 1e-9);
    }

    /// The hours until one group loses data. Every disk draws its own lifetime, and every survivor
    /// its own distance to a bad sector.
    fn lifetime(random: &mut Xoshiro256PlusPlus, given: &Assumptions, array: &Array) -> f64 {
        let mut first_of = |count: usize, mean: f64| {
            let mut highest = 1;
            for _ in 0..count {
                highest = highest.max(random.next_u32());
            }
            -mean * (f64::from(highest) / 2f64.powi(32)).ln()
        };
        let rebuild = given.detection_hours + (array.bytes / given.repair_rate) as f64 / 3600.0;
        let mut now = 0.0;
        loop {
            now += first_of(array.disks, given.mtbf_hours);
            for down in 1.. {
                if down > array.tolerate {
                    return now;
                }
                let up = array.disks - down;
                let common = first_of(up, given.mtbf_hours / given.correlation);
                let next = first_of(up, given.mtbf_hours).min(common);
                now += next.min(rebuild);
                if next >= rebuild {
                    let readable = first_of(up, given.bit_error_rate.recip());
                    if down == array.tolerate && readable < 8.0 * array.bytes as f64 {
                        return now;
                    }
                    break;
                }
            }
        }
    }

    #[test]
    fn estimate_agrees_with_a_seeded_simulation() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(5);
        let cases = [
            (3, 0, 0.0, 0.0),
            (6, 1, 0.0, 0.0),
            (6, 1, 10.0, 0.0),
            (3, 1, 0.0, 1e-14),
            (6, 2, 10.0, 0.0),
            (6, 2, 10.0, 2e-15),
            (9, 3, 15.0, 1e-14),
        ];
        for (disks, tolerate, correlation, bit_error_rate) in cases {
            // Frail enough to fail often, so that a few thousand lives can be followed to their end.
            let given = Assumptions {
                mtbf_hours: 2000.0,
                correlation,
                bit_error_rate,
                repair_rate: 100_000_000,
                detection_hours: 1.0,
            };
            let array = Array {
                disks,
                neighbours: disks - 1,
                tolerate,
                bytes: 720_000_000_000,
            };
            let lives = (0..5000).map(|_| lifetime(&mut random, &given, &array));
            let estimate = given.risk(&array, None).estimate();
            assert_near(estimate.mttdl_hours, lives.sum::<f64>() / 5000.0, 0.05);
        }
    }
}
