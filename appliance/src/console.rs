//! The screen and the serial port. Each has a thread of its own, so one that blocks holds up
//! nothing. Neither is ever read.

use std::{
    collections::VecDeque,
    fs::File,
    io::Write,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use rustix::{
    fs::{Mode, OFlags},
    termios::{self, ControlModes, InputModes, LocalModes, OptionalActions},
};
use shardkeep_protocol::text;

const KEPT_MESSAGES: usize = 200;
const MESSAGES_ON_SCREEN: usize = 8;
const REFRESH: Duration = Duration::from_millis(200);
/// Someone who attaches to the serial port later cannot ask for the status.
const REMINDER: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub version: String,
    pub id: Option<String>,
    pub addresses: Vec<String>,
    pub disks: Vec<String>,
    pub state: String,
    pub next: String,
    pub ttp: Option<String>,
    pub upgrade: Option<String>,
}

impl Status {
    fn lines(&self) -> Vec<String> {
        use std::slice::from_ref;
        let mut lines = vec![format!("Shardkeep {}", self.version)];
        for (label, values) in [
            ("Node id:", self.id.as_slice()),
            ("Addresses:", &self.addresses),
            ("Disk:", &self.disks),
            ("State:", from_ref(&self.state)),
            ("Next:", from_ref(&self.next)),
            ("TTP:", self.ttp.as_slice()),
            ("Upgrade:", self.upgrade.as_slice()),
        ] {
            for (index, value) in values.iter().filter(|v| !v.is_empty()).enumerate() {
                let label = if index == 0 { label } else { "" };
                lines.push(format!("  {label:<11}{}", text::line(value)));
            }
        }
        lines
    }
}

#[derive(Default)]
struct Content {
    status: Status,
    messages: VecDeque<String>,
    /// How many messages there have ever been.
    count: usize,
}

#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Content>>);

impl Console {
    pub fn start(version: &str) -> Self {
        let console = Self::default();
        console.update(|status| status.version = version.into());
        console.state("starting", "");
        let (screen, serial) = (console.clone(), console.clone());
        thread::spawn(move || open("/dev/tty1").map(|device| screen.draw_on(device)));
        thread::spawn(move || open("/dev/ttyS0").map(|device| serial.print_on(device)));
        console
    }

    fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn say(&self, message: &str) {
        let mut content = self.content();
        if content.messages.len() == KEPT_MESSAGES {
            content.messages.pop_front();
        }
        content.messages.push_back(text::line(message));
        content.count += 1;
    }

    pub fn update(&self, change: impl FnOnce(&mut Status)) {
        change(&mut self.content().status);
    }

    pub fn state(&self, state: &str, next: &str) {
        self.update(|status| (status.state, status.next) = (state.into(), next.into()));
    }

    pub fn status(&self) -> Status {
        self.content().status.clone()
    }

    /// Gives the devices a moment to show the last words.
    pub fn linger(&self) {
        thread::sleep(5 * REFRESH);
    }

    /// Keeps the status at the bottom, where the messages above cannot push it out of sight.
    fn draw_on(&self, mut screen: File) {
        let mut shown = Vec::new();
        loop {
            let content = self.content();
            let older = content.messages.len().saturating_sub(MESSAGES_ON_SCREEN);
            let mut lines: Vec<_> = content.messages.iter().skip(older).cloned().collect();
            lines.push(String::new());
            lines.extend(content.status.lines());
            drop(content);
            if lines != shown {
                let page = format!("\x1b[?25l\x1b[H\x1b[J{}\n", lines.join("\n"));
                let _ = screen.write_all(page.as_bytes());
                shown = lines;
            }
            thread::sleep(REFRESH);
        }
    }

    fn print_on(&self, mut port: impl Write) {
        let (mut shown, mut count, mut when) = (Status::default(), 0, Instant::now());
        loop {
            let content = self.content();
            let old = content.messages.len().saturating_sub(content.count - count);
            let mut lines: Vec<_> = content.messages.iter().skip(old).cloned().collect();
            count = content.count;
            if content.status != shown || when.elapsed() > REMINDER {
                (shown, when) = (content.status.clone(), Instant::now());
                lines.push(String::new());
                lines.extend(shown.lines());
            }
            drop(content);
            for line in lines {
                let _ = port.write_all(format!("{line}\n").as_bytes());
            }
            thread::sleep(REFRESH);
        }
    }
}

/// Opens a terminal so that it neither waits for a modem nor reacts to keys.
fn open(path: &str) -> Option<File> {
    let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let device = rustix::fs::open(path, flags, Mode::empty()).ok()?;
    let mut modes = termios::tcgetattr(&device).ok()?;
    modes.local_modes = LocalModes::empty();
    modes.input_modes = InputModes::IGNBRK;
    modes.control_modes |= ControlModes::CLOCAL;
    modes.control_modes -= ControlModes::CRTSCTS;
    termios::tcsetattr(&device, OptionalActions::Now, &modes).ok()?;
    rustix::fs::fcntl_setfl(&device, OFlags::empty()).ok()?;
    Some(device.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_outside_cannot_steer_the_screen_or_forge_a_line() {
        let console = Console::default();
        console.state("refused", "\x1b[2J\n  State:     serving");
        console.say("a\rb");
        assert_eq!(
            console.status().lines()[1..],
            [
                "  State:     refused",
                "  Next:       [2J   State:     serving"
            ]
        );
        assert_eq!(console.content().messages, ["a b"]);
    }

    #[test]
    fn port_that_blocks_holds_up_nothing() {
        let console = Console::default();
        let (_unread, port) = std::io::pipe().unwrap();
        let long = "x".repeat(1000);
        (0..KEPT_MESSAGES).for_each(|_| console.say(&long));
        let printer = console.clone();
        thread::spawn(move || printer.print_on(port));
        console.linger();
        (0..10 * KEPT_MESSAGES).for_each(|_| console.say(&long));
        assert_eq!(console.content().messages.len(), KEPT_MESSAGES);
    }
}
