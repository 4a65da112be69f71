//! Which disk takes the shards. The boot disk is never among those offered.

use std::time::Duration;

use super::contents::{Contents, SMALLEST};
use crate::block::Disk;

/// How long no device must have appeared before a disk is formatted, or a strange one is used.
const SETTLING: Duration = Duration::from_secs(15);

pub type Seen = (Disk, Contents);

#[derive(Clone, Copy, Default)]
pub struct Situation<'a> {
    /// The `disk` setting.
    pub named: Option<&'a str>,
    /// The UUID of the data disk that this boot disk last ran with.
    pub previous: Option<&'a str>,
    /// An image on trial may simply lack the driver for the real disk.
    pub on_trial: bool,
    /// How long no device has appeared.
    pub quiet: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Choice<'a> {
    Use(&'a Disk, &'a str),
    Format(&'a Seen),
    Wait,
    /// What is wrong, and what to do about it.
    Explain(String),
}

fn has_id(disk: &Disk, name: &str) -> bool {
    disk.ids.iter().any(|id| id.eq_ignore_ascii_case(name))
}

fn names(disks: &[&Seen]) -> String {
    let names: Vec<_> = disks.iter().map(|(disk, _)| disk.name.as_str()).collect();
    names.join(", ")
}

pub fn choose<'a>(disks: &'a [Seen], situation: Situation) -> Choice<'a> {
    let choice = match situation.named {
        Some(name) => choose_named(disks, name),
        None => choose_alone(disks, situation.previous),
    };
    match choice {
        Choice::Use(_, uuid) if situation.previous == Some(uuid) => choice,
        _ if situation.quiet < SETTLING => Choice::Wait,
        Choice::Format(_) if situation.on_trial => {
            Choice::Explain("The data disk has not appeared under the new image.".into())
        }
        _ => choice,
    }
}

fn choose_named<'a>(disks: &'a [Seen], name: &str) -> Choice<'a> {
    let kernel_name = name.strip_prefix("/dev/").unwrap_or(name);
    let matches = |(disk, _): &&Seen| has_id(disk, name) || disk.name == kernel_name;
    let found: Vec<_> = disks.iter().filter(matches).collect();
    let seen @ (disk, contents) = match found[..] {
        [one] => one,
        [] => {
            return Choice::Explain(format!(
                "`disk` in settings.toml is \"{name}\", but no disk beside the boot disk is called \
                 that. Attach it, or name one of those listed."
            ));
        }
        _ => {
            return Choice::Explain(format!(
                "`disk` in settings.toml fits several disks ({}). Name one by another of its ids.",
                names(&found)
            ));
        }
    };
    let others = holding_shards(disks);
    let fault = match contents {
        Contents::Data(uuid) => return Choice::Use(disk, uuid),
        Contents::Damaged => return damaged(disk),
        Contents::Unreadable(why) => format!("it cannot be read ({why}). Check its cable"),
        Contents::Foreign(what) => format!(
            "it holds {what}, so it is not formatted. Name another, or erase it on another \
             machine, for example with `wipefs --all`"
        ),
        _ if !others.is_empty() => format!(
            "{} is already a Shardkeep data disk. Name that one, or remove it",
            names(&others)
        ),
        _ if disk.read_only => "it is read-only. Name another".into(),
        _ if disk.size < SMALLEST => "it is smaller than 500 MiB. Name another".into(),
        Contents::Unknown if !disk.ids.is_empty() && !has_id(disk, name) => {
            "it is not blank, and that name can pass to another disk. To erase it, name it by \
             its serial number"
                .into()
        }
        Contents::Unfinished | Contents::Blank | Contents::Unknown => return Choice::Format(seen),
    };
    let name = &disk.name;
    Choice::Explain(format!("settings.toml names {name}, but {fault}."))
}

fn choose_alone<'a>(disks: &'a [Seen], previous: Option<&str>) -> Choice<'a> {
    let name_one = "Name one with `disk` in settings.toml.";
    match holding_shards(disks)[..] {
        [] => {}
        [(disk, Contents::Data(uuid))] => return Choice::Use(disk, uuid),
        [(disk, _)] => return damaged(disk),
        ref several => {
            let several = names(several);
            return Choice::Explain(format!(
                "Several disks are Shardkeep data disks ({several}). {name_one}"
            ));
        }
    }
    let usable = |disk: &Disk| !disk.read_only && disk.size >= SMALLEST;
    let those = |wanted: fn(&Contents) -> bool| -> Vec<_> {
        let fits = |(disk, contents): &&Seen| usable(disk) && wanted(contents);
        disks.iter().filter(fits).collect()
    };
    let unreadable = those(|contents| matches!(contents, Contents::Unreadable(_)));
    let mut free = those(|contents| *contents == Contents::Unfinished);
    if free.is_empty() {
        free = those(|contents| *contents == Contents::Blank);
    }
    Choice::Explain(match free[..] {
        _ if previous.is_some() => "This machine's data disk is missing. Attach it, or name its \
                                    replacement with `disk` in settings.toml."
            .into(),
        _ if !unreadable.is_empty() => format!(
            "{} cannot be read, and may be the data disk. Mend or remove it, or name another \
             with `disk` in settings.toml.",
            names(&unreadable)
        ),
        [one] => return Choice::Format(one),
        [] => "There is no blank disk of at least 500 MiB for the shards. Attach one, or erase \
               one and name it with `disk` in settings.toml."
            .into(),
        _ => format!("Several disks are blank ({}). {name_one}", names(&free)),
    })
}

fn holding_shards(disks: &[Seen]) -> Vec<&Seen> {
    let ours = |(_, contents): &&Seen| matches!(contents, Contents::Data(_) | Contents::Damaged);
    disks.iter().filter(ours).collect()
}

fn damaged<'a>(disk: &Disk) -> Choice<'a> {
    Choice::Explain(format!(
        "{} is a Shardkeep data disk whose start is damaged or erased. On another machine, repair \
         it with `e2fsck -b 32768`, or give up its shards by zeroing its first 500 MiB.",
        disk.name
    ))
}

#[cfg(test)]
mod tests {
    use super::{Contents::*, *};

    const SETTLED: Situation = Situation {
        named: None,
        previous: None,
        on_trial: false,
        quiet: SETTLING,
    };

    fn named(name: &str) -> Situation<'_> {
        let named = Some(name);
        Situation { named, ..SETTLED }
    }

    fn data() -> Contents {
        Data("ours".into())
    }

    /// The disks are sda, sdb and so on, with the serial numbers SN-a, SN-b.
    fn machine(contents: &[Contents]) -> Vec<Seen> {
        let disk = |letter| Disk {
            name: format!("sd{letter}"),
            size: 1 << 40,
            ids: vec![format!("SN-{letter}")],
            ..Disk::default()
        };
        ('a'..).map(disk).zip(contents.to_vec()).collect()
    }

    #[track_caller]
    fn expect(contents: &[Contents], situation: Situation, wanted: &str) {
        let disks = machine(contents);
        let found = match choose(&disks, situation) {
            Choice::Use(disk, _) => format!("USE {}", disk.name),
            Choice::Format((disk, _)) => format!("FORMAT {}", disk.name),
            Choice::Wait => "WAIT".into(),
            Choice::Explain(why) => why,
        };
        assert!(found.contains(wanted), "{found}");
    }

    #[test]
    fn only_a_single_blank_disk_is_formatted_unasked() {
        let ntfs = Foreign("ntfs".into());
        expect(&[ntfs.clone(), Blank, Unknown], SETTLED, "FORMAT sdb");
        expect(&[ntfs, Unknown], SETTLED, "no blank disk");
        expect(&[Blank, Blank], SETTLED, "blank (sda, sdb)");
        expect(&[Blank, Unfinished], SETTLED, "FORMAT sdb");
        expect(&[Unreadable("EIO".into()), Blank], SETTLED, "sda cannot");
    }

    #[test]
    fn data_disk_is_used_and_never_guessed_at() {
        expect(&[Blank, Unfinished, data()], SETTLED, "USE sdc");
        expect(&[data(), data()], SETTLED, "data disks (sda, sdb)");
        expect(&[data(), data()], named("sn-b"), "USE sdb");
        expect(&[data(), Blank], named("SN-b"), "sda is already");
        expect(&[Damaged, Blank], SETTLED, "e2fsck");
    }

    #[test]
    fn blank_disk_does_not_stand_in_for_one_that_is_late() {
        let (quiet, previous, on_trial) = (Duration::from_secs(3), Some("ours"), true);
        let mut situation = Situation { quiet, ..SETTLED };
        expect(&[Blank], situation, "WAIT");
        situation.previous = previous;
        expect(&[Data("another's".into())], situation, "WAIT");
        expect(&[Blank, data()], situation, "USE sdb");
        situation.quiet = Duration::MAX;
        expect(&[Blank], situation, "is missing");
        situation.named = Some("SN-a");
        expect(&[Blank], situation, "FORMAT sda");
        situation.on_trial = on_trial;
        expect(&[Blank], situation, "new image");
    }

    #[test]
    fn naming_a_disk_never_formats_what_it_is_known_to_hold() {
        expect(&[Blank, Blank], named("/dev/sdb"), "FORMAT sdb");
        expect(&[Unknown], named("SN-a"), "FORMAT sda");
        expect(&[Unknown], named("sda"), "by its serial number");
        expect(&[Foreign("xfs".into())], named("SN-a"), "holds xfs");
        expect(&[Damaged], named("SN-a"), "damaged");
        expect(&[Unreadable("EIO".into())], named("SN-a"), "cannot be read");
        expect(&[Blank], named("SN-z"), "no disk beside");
    }

    #[test]
    fn serial_number_that_two_disks_share_names_neither() {
        let mut disks = machine(&[Unknown, Unknown]);
        disks[1].0.ids = disks[0].0.ids.clone();
        assert!(matches!(choose(&disks, named("SN-a")), Choice::Explain(_)));
    }
}
