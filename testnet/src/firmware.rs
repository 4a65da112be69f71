//! Plays a machine's firmware: measures a boot into a TPM, and writes the TCG event log.
//!
//! What is measured is fixed text, never the programs under test, so a kept testnet still opens
//! its sealed keys after they are rebuilt.

use std::fs::{self, OpenOptions};
use std::io::Write;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use shardkeep_protocol::attest::{Bank, FIRMWARE_PCRS, Profile, Replay, image::IMAGE_PCR};

use crate::kernel::{Entry, Kernel};
use crate::swtpm::{Swtpm, extend};
use crate::uki::Uki;

const EV_POST_CODE: u32 = 0x01;
const EV_NO_ACTION: u32 = 0x03;
const EV_SEPARATOR: u32 = 0x04;
const EV_S_CRTM_VERSION: u32 = 0x08;
const EV_PLATFORM_CONFIG_FLAGS: u32 = 0x0a;
const EV_IPL: u32 = 0x0d;
const EV_EFI_VARIABLE_DRIVER_CONFIG: u32 = 0x8000_0001;
const EV_EFI_BOOT_SERVICES_APPLICATION: u32 = 0x8000_0003;
const EV_EFI_ACTION: u32 = 0x8000_0007;

/// The PCR of the boot loader and kernel, which an upgrade or tampering changes.
pub const BOOT_PCR: u8 = 4;
const TAMPERED: &str = "tampered";
const SETUP: &str = "setup.json";

#[derive(Clone, Debug)]
pub struct Firmware {
    /// The version of the kernel that it boots.
    pub release: u32,
    /// The banks that it extends. Its profile is for the first.
    pub banks: Vec<Bank>,
    /// How the kernel measures files, if IMA is on.
    pub kernel: Option<Kernel>,
}

impl Default for Firmware {
    fn default() -> Self {
        Self {
            release: 1,
            banks: vec![Bank::Sha256],
            kernel: None,
        }
    }
}

/// How one machine differs from the rest. By default it does not.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Setup {
    /// Its firmware, as PCR 0 shows it.
    pub model: String,
    /// Whether its firmware logs that it is calling a boot option.
    pub announces: bool,
    pub secure_boot: bool,
    /// What it boots in place of the testnet's kernel.
    pub image: Option<Uki>,
    /// What else it measures, last, and into which PCR.
    pub extras: Vec<(u8, String)>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            model: "testnet firmware".into(),
            announces: false,
            secure_boot: true,
            image: None,
            extras: vec![],
        }
    }
}

impl Setup {
    /// A machine that starts `image` as most do, with Secure Boot on if that is signed.
    pub fn booting(image: &Uki) -> Setup {
        Setup {
            announces: true,
            secure_boot: image.is_signed,
            image: Some(image.clone()),
            ..Setup::default()
        }
    }

    /// Holds for the machine of `tpm` from its next boot on.
    pub fn apply(&self, tpm: &Swtpm) -> Result<()> {
        Ok(fs::write(tpm.dir().join(SETUP), serde_json::to_vec(self)?)?)
    }

    fn of(tpm: &Swtpm) -> Result<Setup> {
        let path = tpm.dir().join(SETUP);
        match path.exists() {
            true => Ok(serde_json::from_slice(&fs::read(path)?)?),
            false => Ok(Setup::default()),
        }
    }
}

struct Event {
    pcr: u8,
    kind: u32,
    data: Vec<u8>,
}

impl Event {
    fn new(pcr: u8, kind: u32, data: impl Into<Vec<u8>>) -> Event {
        Event {
            pcr,
            kind,
            data: data.into(),
        }
    }

    fn rootkit() -> Event {
        Event::new(
            BOOT_PCR,
            EV_EFI_BOOT_SERVICES_APPLICATION,
            "an unapproved program",
        )
    }
}

impl Firmware {
    /// Restarts `tpm` and measures a boot into it.
    pub fn boot(&self, tpm: &Swtpm) -> Result<()> {
        tpm.start()?;
        fs::write(tpm.event_log(), self.log_header())?;
        let mut events = self.events(&Setup::of(tpm)?);
        if tpm.dir().join(TAMPERED).exists() {
            events.push(Event::rootkit());
        }
        self.record(tpm, &events)?;
        fs::write(tpm.ima_log(), "")?;
        if let Some(kernel) = &self.kernel {
            self.load(tpm, &[kernel.aggregate(tpm)?])?;
            self.load(tpm, &kernel.start_up(self.release))?;
        }
        Ok(())
    }

    /// Has the running kernel measure `entries`.
    pub fn load(&self, tpm: &Swtpm, entries: &[Entry]) -> Result<()> {
        let kernel = self.kernel.context("its kernel has no IMA")?;
        kernel.measure(tpm, &self.banks, entries)
    }

    /// Measures an unapproved program: now if `tpm` is running, and on every later boot.
    pub fn tamper(&self, tpm: &Swtpm) -> Result<()> {
        fs::write(tpm.dir().join(TAMPERED), "")?;
        match tpm.pid() {
            Some(_) => self.record(tpm, &[Event::rootkit()]),
            None => Ok(()),
        }
    }

    /// Measures and logs `what` in a running machine, until its next boot.
    pub fn measure(&self, tpm: &Swtpm, pcr: u8, what: &str) -> Result<()> {
        self.record(
            tpm,
            &[Event::new(pcr, EV_EFI_BOOT_SERVICES_APPLICATION, what)],
        )
    }

    /// The profile of an untampered boot.
    pub fn profile(&self) -> Result<Profile> {
        let mut log = self.log_header();
        let events = self.events(&Setup::default());
        log.extend(events.iter().flat_map(|event| self.log_entry(event)));
        let replay = Replay::of(&log)?;
        let measurements = self.banks.first().and_then(|&bank| replay.bank(bank));
        let measurements = measurements.context("the firmware extends no bank")?;
        Ok(Profile::from_measurements(
            format!("testnet-{}", self.release),
            measurements,
            &FIRMWARE_PCRS,
        )?)
    }

    fn events(&self, setup: &Setup) -> Vec<Event> {
        let secure_boot = format!("SecureBoot={}", u8::from(setup.secure_boot));
        let mut events = vec![
            Event::new(0, EV_S_CRTM_VERSION, "testnet root of trust"),
            Event::new(0, EV_POST_CODE, &*setup.model),
            Event::new(1, EV_PLATFORM_CONFIG_FLAGS, "testnet settings"),
            Event::new(7, EV_EFI_VARIABLE_DRIVER_CONFIG, secure_boot),
        ];
        if setup.announces {
            let calling = "Calling EFI Application from Boot Option";
            events.push(Event::new(BOOT_PCR, EV_EFI_ACTION, calling));
        }
        events.extend(FIRMWARE_PCRS.map(|pcr| Event::new(pcr, EV_SEPARATOR, [0; 4])));
        let started = |program| Event::new(BOOT_PCR, EV_EFI_BOOT_SERVICES_APPLICATION, program);
        match &setup.image {
            None => events.push(started(format!("testnet kernel {}", self.release).into())),
            Some(image) => {
                let ([whole, kernel], parts) = (image.programs(), image.parts().into_iter());
                events.push(started(whole));
                events.extend(parts.map(|part| Event::new(IMAGE_PCR, EV_IPL, part)));
                events.extend((!setup.secure_boot).then(|| started(kernel)));
            }
        }
        let extras = setup.extras.iter();
        events.extend(extras.map(|(pcr, what)| Event::new(*pcr, EV_IPL, &**what)));
        events
    }

    /// Holds the TPM's only connection until the log is written too, so that a node which is
    /// attesting meanwhile never sees one without the other.
    fn record(&self, tpm: &Swtpm, events: &[Event]) -> Result<()> {
        let mut connection = tpm.connect()?;
        let mut log = OpenOptions::new().append(true).open(tpm.event_log())?;
        for event in events {
            extend(&mut connection, event.pcr, &self.banks, |bank| {
                bank.hash(&[&event.data])
            })?;
            log.write_all(&self.log_entry(event))?;
        }
        Ok(())
    }

    /// The `TCG_EfiSpecIdEvent`, inside an event of the old SHA-1 format.
    fn log_header(&self) -> Vec<u8> {
        let mut spec = b"Spec ID Event03\0".to_vec();
        spec.extend([0, 0, 0, 0, 0, 2, 0, 2]); // a client platform, version 2.0, 64-bit
        spec.extend((self.banks.len() as u32).to_le_bytes());
        for bank in &self.banks {
            spec.extend(
                [bank.id(), bank.size() as u16]
                    .map(u16::to_le_bytes)
                    .concat(),
            );
        }
        spec.push(0); // no vendor data
        let start = [0, EV_NO_ACTION].map(u32::to_le_bytes).concat();
        [
            &start[..],
            &[0; 20],
            &(spec.len() as u32).to_le_bytes(),
            &spec,
        ]
        .concat()
    }

    /// A `TCG_PCR_EVENT2`.
    fn log_entry(&self, event: &Event) -> Vec<u8> {
        let mut entry = [event.pcr.into(), event.kind, self.banks.len() as u32]
            .map(u32::to_le_bytes)
            .concat();
        for bank in &self.banks {
            entry.extend(bank.id().to_le_bytes());
            entry.extend(bank.hash(&[&event.data]));
        }
        entry.extend((event.data.len() as u32).to_le_bytes());
        entry.extend(&event.data);
        entry
    }
}
