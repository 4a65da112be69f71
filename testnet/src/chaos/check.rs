//! Judging a history. Any operation may fail, but one that succeeds must be right.
//!
//! A read may return any write that has begun, unless that write ended before another began which
//! was acknowledged, or seen by the same client, before the read began.

use std::collections::BTreeMap;

use serde::Serialize;
use shardkeep_protocol::id::VaultId;

use super::history::{Event, Found, OperationKind};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Violation {
    /// Two different placements were signed for one epoch.
    Forked { vault: VaultId, epoch: u64 },
    /// It returned bytes that nobody had written to that file.
    Wrong { read: Event },
    /// It returned something older than `missed`.
    Stale { read: Event, missed: Event },
    /// No read of the file succeeded after it.
    Lost { write: Event },
    /// A node served a user after their revocation had returned.
    Served { try_revoked_access: Event },
}

pub fn check(events: &[Event]) -> Vec<Violation> {
    let mut by_file = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        by_file.entry(&event.file).or_default().push(event);
    }
    let of_file = |events: Vec<&Event>| -> Vec<_> {
        events
            .iter()
            .filter_map(|event| judge(event, &events))
            .collect()
    };
    by_file.into_values().flat_map(of_file).collect()
}

/// `events` are those of one file.
fn judge(event: &Event, events: &[&Event]) -> Option<Violation> {
    let write_of = |wanted: u64| {
        let mut events = events.iter().copied();
        events.find(|e| matches!(e.deed, OperationKind::Write { value, .. } if value == wanted))
    };
    let wrong = || {
        Some(Violation::Wrong {
            read: event.clone(),
        })
    };
    let returned = match event.deed {
        OperationKind::Write { error: None, .. } => {
            let answered =
                |e: &Event| matches!(e.deed, OperationKind::Read(Found::Value(_) | Found::Absent));
            let is_read = events.iter().any(|e| answered(e) && e.began > event.ended);
            return (!is_read).then(|| Violation::Lost {
                write: event.clone(),
            });
        }
        OperationKind::Trespass { ref served_by } => {
            let try_revoked_access = event.clone();
            return (!served_by.is_empty()).then_some(Violation::Served { try_revoked_access });
        }
        OperationKind::Write { .. }
        | OperationKind::Read(Found::Error(_))
        | OperationKind::Prune(_) => return None,
        OperationKind::Read(Found::Garbage) => return wrong(),
        OperationKind::Read(Found::Absent) => None,
        OperationKind::Read(Found::Value(value)) => match write_of(value) {
            Some(write) if write.began <= event.ended => Some(write),
            _ => return wrong(),
        },
    };
    let earlier = events.iter().filter(|earlier| earlier.ended < event.began);
    let mut binding = earlier.filter_map(|earlier| match earlier.deed {
        OperationKind::Write { error: None, .. } => Some(*earlier),
        OperationKind::Read(Found::Value(value)) if earlier.client == event.client => {
            write_of(value)
        }
        _ => None,
    });
    let missed = binding.find(|newer| returned.is_none_or(|write| write.ended < newer.began))?;
    Some(Violation::Stale {
        read: event.clone(),
        missed: missed.clone(),
    })
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::{super::history::File, *};

    fn event(client: u64, during: Range<u64>, deed: OperationKind) -> Event {
        Event {
            client: (client, 0),
            file: File {
                vault: "v",
                path: "f".into(),
            },
            began: during.start,
            ended: during.end,
            deed,
        }
    }

    fn write(value: u64, during: Range<u64>) -> Event {
        event(0, during, OperationKind::Write { value, error: None })
    }

    fn failed_write(value: u64, during: Range<u64>) -> Event {
        let error = Some("read-only".into());
        event(0, during, OperationKind::Write { value, error })
    }

    fn read(client: u64, found: Found, during: Range<u64>) -> Event {
        event(client, during, OperationKind::Read(found))
    }

    fn verdict(events: &[Event]) -> Vec<&'static str> {
        let name = |violation| match violation {
            Violation::Forked { .. } => "forked",
            Violation::Wrong { .. } => "wrong",
            Violation::Stale { .. } => "stale",
            Violation::Lost { .. } => "lost",
            Violation::Served { .. } => "served",
        };
        check(events).into_iter().map(name).collect()
    }

    #[test]
    fn overlapping_and_failed_writes_may_go_either_way() {
        for value in [1, 2, 3] {
            let last = read(1, Found::Value(value), 20..21);
            let early = read(2, Found::Absent, 1..9);
            let history = [
                write(1, 0..5),
                write(2, 4..8),
                failed_write(3, 10..12),
                early,
                last,
            ];
            assert_eq!(check(&history), []);
        }
    }

    #[test]
    fn read_of_an_overwritten_value_or_of_nothing_is_stale() {
        for found in [Found::Value(1), Found::Absent] {
            let history = [write(1, 0..1), write(2, 2..3), read(1, found, 4..5)];
            assert_eq!(verdict(&history), ["stale"]);
        }
        let revived = [
            failed_write(1, 0..1),
            write(2, 2..3),
            read(1, Found::Value(1), 4..5),
        ];
        assert_eq!(verdict(&revived), ["stale"]);
    }

    #[test]
    fn client_may_not_go_back_on_what_it_has_seen() {
        let history = |second_reader| {
            let seen = read(1, Found::Value(2), 4..5);
            let again = read(second_reader, Found::Value(1), 6..7);
            [write(1, 0..1), failed_write(2, 2..3), seen, again]
        };
        assert_eq!(verdict(&history(1)), ["stale"]);
        assert_eq!(check(&history(2)), []);
    }

    #[test]
    fn bytes_that_were_not_written_to_the_file_are_wrong() {
        let mut elsewhere = failed_write(2, 0..1);
        elsewhere.file.path = "other".into();
        for found in [Found::Garbage, Found::Value(1), Found::Value(2)] {
            let history = [
                elsewhere.clone(),
                read(1, found, 2..3),
                failed_write(1, 4..5),
            ];
            assert_eq!(verdict(&history), ["wrong"]);
        }
    }

    #[test]
    fn write_that_can_never_be_read_again_is_lost() {
        let failed = read(1, Found::Error("too few shards".into()), 4..5);
        let history = [read(1, Found::Absent, 0..1), write(1, 2..3), failed];
        assert_eq!(verdict(&history), ["lost"]);
    }
}
