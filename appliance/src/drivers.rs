//! Loads the driver of each device that appears, and tells how long the hardware has been quiet.

use std::{
    collections::BTreeSet,
    process::Command,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};

use crate::{
    kernel::{attribute, names_in},
    process,
};

/// Modules that no device on a bus asks for.
const ALWAYS: [&str; 2] = ["efivarfs", "evdev"];
/// After this much quiet, devices are looked for less often.
const SETTLED: Duration = Duration::from_secs(20);

/// When the devices last changed, or `None` while drivers are being loaded.
#[derive(Clone, Default)]
pub struct Drivers(Arc<Mutex<Option<Instant>>>);

impl Drivers {
    pub fn start() -> Self {
        load(ALWAYS);
        let drivers = Self::default();
        let watcher = drivers.clone();
        thread::spawn(move || watcher.watch());
        drivers
    }

    pub fn quiet_for(&self) -> Duration {
        let changed = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        changed.map_or(Duration::ZERO, |when| when.elapsed())
    }

    fn changed(&self, when: Option<Instant>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = when;
    }

    fn watch(&self) {
        let (mut known, mut asked) = (BTreeSet::new(), BTreeSet::new());
        loop {
            let present = devices();
            let new = present.difference(&known);
            if new.clone().next().is_some() {
                self.changed(None);
                let aliases = new.filter_map(|device| attribute(format!("{device}/modalias")));
                load(aliases.filter(|alias| asked.insert(alias.clone())));
                self.changed(Some(Instant::now()));
            } else if self.quiet_for() > SETTLED {
                thread::sleep(Duration::from_secs(3));
            } else {
                thread::sleep(Duration::from_millis(500));
            }
            known = present;
        }
    }
}

fn devices() -> BTreeSet<String> {
    let buses = names_in("/sys/bus").into_iter();
    let folders = buses.map(|bus| format!("/sys/bus/{bus}/devices"));
    let mut devices = BTreeSet::new();
    for folder in folders.chain(["/sys/block".into()]) {
        let names = names_in(&folder).into_iter();
        devices.extend(names.map(|name| format!("{folder}/{name}")));
    }
    devices
}

/// Most devices have no module in the image, so failures say nothing.
fn load(names: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) {
    let mut modprobe = Command::new("/sbin/modprobe");
    modprobe.args(["--all", "--quiet", "--"]).args(names);
    if modprobe.get_args().count() > 3 {
        let _ = process::finish(modprobe);
    }
}
