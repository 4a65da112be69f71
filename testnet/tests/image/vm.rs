//! A virtual machine with UEFI firmware and a TPM, emulated in software. The TPM, the firmware's
//! variables and the disks last from one boot to the next.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use shardkeep_protocol::id::NodeId;
use shardkeep_testnet::{
    hosts::{Host, Lan},
    swtpm::Swtpm,
    vendor::Vendor,
};

use crate::{
    disk::{Bus, Disk},
    firmware::Firmware,
    harness::{wait_for, wait_until},
    reader::output_of,
};

/// Generous, because it only bounds a failure, and an emulated boot on a busy machine takes minutes.
const DEADLINE: Duration = Duration::from_secs(900);
const TAIL: usize = 60;
/// swtpm's control command that writes what a TPM forgets without power, and the file that it makes.
const STORE_VOLATILE: u32 = 10;
const VOLATILE: &str = "tpm2-00.volatilestate";

pub struct Vm {
    /// The last part of its MAC address, and by custom of its IP address.
    pub number: u8,
    pub dir: PathBuf,
    pub firmware: Firmware,
    /// qemu's name for its network card.
    pub card: &'static str,
    /// The firmware boots from the first.
    pub disks: Vec<Disk>,
    /// Further arguments for qemu.
    pub options: Vec<String>,
    host: Host,
    qemu: Option<Child>,
    tpm: Option<Child>,
    /// How much of the console's output has been waited for or skipped.
    seen: usize,
    id: Option<NodeId>,
    made: Instant,
}

impl Vm {
    /// A machine with no disks yet, switched off.
    pub fn new(lan: &Lan, vendor: &Vendor, number: u8) -> Self {
        let dir = lan.folder().join(format!("vm{number}"));
        vendor.manufacture(&dir.join("tpm")).unwrap();
        Self {
            number,
            firmware: Firmware::plain(&dir),
            dir,
            card: "virtio-net-pci",
            disks: vec![],
            options: vec![],
            host: lan.tap(&format!("tap{number}")).unwrap(),
            qemu: None,
            tpm: None,
            seen: 0,
            id: None,
            made: Instant::now(),
        }
    }

    /// Gives it `boot` and a blank data disk.
    pub fn with_disks(mut self, boot: Disk, data: Bus) -> Self {
        self.disks = vec![boot, Disk::blank(&self.dir.join("data.qcow2"), data)];
        self
    }

    pub fn address(&self) -> String {
        format!("192.0.2.{}", self.number)
    }

    pub fn mac(&self) -> String {
        format!("52:54:00:00:00:{:02x}", self.number)
    }

    pub fn switch_on(&mut self) {
        assert!(self.qemu.is_none(), "it is on already");
        self.skip_console();
        let socket = self.dir.join("tpm.socket");
        let _ = fs::remove_file(&socket);
        let mut tpm = self.command("swtpm");
        tpm.args(["socket", "--tpm2", "--tpmstate", "dir=tpm"]);
        tpm.args(["--ctrl", "type=unixio,path=tpm.socket"]);
        self.tpm = Some(tpm.spawn().unwrap());
        wait_until("swtpm listens", || UnixStream::connect(&socket).is_ok());

        // Without a boot ROM on the card, every machine here is of one model.
        let machine = format!(
            "-accel tcg -cpu max -m 1024 -nodefaults -display none -serial stdio
             -monitor unix:monitor.socket,server=on,wait=off
             -chardev socket,id=tpm,path=tpm.socket -tpmdev emulator,id=tpm,chardev=tpm
             -device tpm-tis,tpmdev=tpm
             -netdev tap,id=lan,ifname=tap{},script=no,downscript=no
             -device {},netdev=lan,mac={},romfile=",
            self.number,
            self.card,
            self.mac()
        );
        let mut qemu = self.command("qemu-system-x86_64");
        qemu.args(machine.split_whitespace());
        qemu.args(self.firmware.options()).args(&self.options);
        for (index, disk) in self.disks.iter().enumerate() {
            qemu.args(disk.options(index));
        }
        self.qemu = Some(qemu.stdin(Stdio::piped()).spawn().unwrap());
        self.note("switched on");
    }

    fn command(&self, program: &str) -> Command {
        let mut options = File::options();
        let console = options.create(true).append(true);
        let console = console.open(self.dir.join("console")).unwrap();
        let mut command = self.host.command(program);
        command.current_dir(&self.dir).stdin(Stdio::null());
        command.stdout(console.try_clone().unwrap()).stderr(console);
        command
    }

    /// Nothing gets to shut down.
    pub fn cut_power(&mut self) {
        end(&mut self.qemu);
        end(&mut self.tpm);
    }

    /// Stops the machine but not its TPM, and returns a copy of that, with the PCRs of this boot.
    /// Whoever talks to the copy can do all that a program of this boot could have done.
    pub fn cut_power_and_hold_tpm(&mut self, copy: &Path) -> Swtpm {
        end(&mut self.qemu);
        let mut control = UnixStream::connect(self.dir.join("tpm.socket")).unwrap();
        control.write_all(&STORE_VOLATILE.to_be_bytes()).unwrap();
        let mut result = [0xff; 4];
        control.read_exact(&mut result).unwrap();
        assert_eq!(result, [0; 4], "swtpm did not store its state");
        end(&mut self.tpm);
        let tpm = self.dir.join("tpm");
        output_of(Command::new("cp").arg("-RT").arg(&tpm).arg(copy));
        fs::remove_file(tpm.join(VOLATILE)).unwrap();
        Swtpm::at(copy).unwrap()
    }

    /// Presses the power button, and waits until the machine has switched itself off.
    pub fn shut_down(&mut self) {
        self.tell_qemu("system_powerdown");
        let qemu = self.qemu.as_mut().unwrap();
        let status = patiently("the machine is off", || qemu.try_wait().unwrap());
        assert!(status.success(), "qemu ended with {status}");
        self.cut_power();
        self.note("switched itself off");
    }

    /// Limits the writes to a disk until the power goes, so that it can go in the middle of them.
    pub fn slow_down_disk(&self, index: usize, bytes_a_second: u32) {
        self.tell_qemu(&format!(
            "block_set_io_throttle disk{index} 0 0 {bytes_a_second} 0 0 0"
        ));
    }

    /// Lets `work` read the disks of a machine that is on.
    pub fn while_paused(&self, work: impl FnOnce()) {
        self.tell_qemu("stop");
        work();
        self.tell_qemu("cont");
    }

    fn tell_qemu(&self, command: &str) {
        let socket = self.dir.join("monitor.socket");
        let mut monitor = wait_for("qemu listens", || UnixStream::connect(&socket).ok());
        monitor.set_read_timeout(Some(DEADLINE)).unwrap();
        writeln!(monitor, "{command}").unwrap();
        // It prompts before the command, and again when that is done.
        let parts = BufReader::new(monitor).split(b')').map(Result::unwrap);
        parts.filter(|part| part.ends_with(b"(qemu")).nth(1);
    }

    pub fn type_line(&self, line: &str) {
        let mut keyboard = self.qemu.as_ref().unwrap().stdin.as_ref().unwrap();
        writeln!(keyboard, "{line}").unwrap();
    }

    /// All that its serial port has shown, in every boot.
    pub fn console(&self) -> String {
        let bytes = fs::read(self.dir.join("console")).unwrap_or_default();
        let is_text = |c: &char| *c == '\n' || !c.is_control();
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.rfind('\n').map_or("", |end| &text[..=end]);
        lines.chars().filter(is_text).collect()
    }

    /// Has [`Self::expect`] pass over what the console has shown so far.
    pub fn skip_console(&mut self) {
        self.seen = self.console().len();
    }

    /// Waits for the console's next line with `text`, and returns the rest of that line.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let what = format!("the console of vm{} shows {text:?}", self.number);
        let (rest, end) = patiently(&what, || {
            let ended = self.qemu.as_mut().unwrap().try_wait().unwrap();
            let console = self.console();
            let Some((_, after)) = console[self.seen..].split_once(text) else {
                assert_eq!(ended, None, "qemu ended before {what}");
                return None;
            };
            let (rest, after) = after.split_once('\n')?;
            Some((rest.trim().to_owned(), console.len() - after.len()))
        });
        self.seen = end;
        self.note(&format!("{text} {rest}"));
        rest
    }

    /// The node's id, once the console has shown it in any boot.
    pub fn id(&mut self) -> NodeId {
        if self.id.is_none() {
            let seen = std::mem::take(&mut self.seen);
            while self.id.is_none() {
                self.id = self.expect("Node id:").parse().ok();
            }
            self.seen = seen;
        }
        self.id.unwrap()
    }

    fn note(&self, what: &str) {
        let seconds = self.made.elapsed().as_secs();
        println!("{seconds:4} vm{}: {}", self.number, what.trim());
    }
}

fn end(process: &mut Option<Child>) {
    if let Some(mut process) = process.take() {
        let _ = process.kill().and_then(|()| process.wait());
    }
}

/// Polls `check` until it gives a value, for as long as a boot may take.
#[track_caller]
pub fn patiently<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        // A costly check must leave the processor to the machines.
        let pause = asked.elapsed() * 20;
        thread::sleep(pause.clamp(Duration::from_millis(50), Duration::from_secs(2)));
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        self.cut_power();
        if thread::panicking() {
            let console = self.console();
            let lines: Vec<_> = console.lines().filter(|line| !line.is_empty()).collect();
            let tail = lines[lines.len().saturating_sub(TAIL)..].join("\n");
            eprintln!("--- the console of vm{}\n{tail}", self.number);
        }
    }
}
