//! The node: its configuration, its process, and the files through which it talks to init.

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result};
use shardkeep_program::supervision::{BOOT_REPORT, BootReport, FOLDER, NODE_REPORT, NodeReport};
use shardkeep_protocol::file;
use toml::{Table, Value};

use crate::{
    CONFIG,
    console::Console,
    data,
    kernel::EVENT_LOG,
    process::{self, Service, User, open_plain},
    settings::{EK_CERTIFICATE, Fingerprint, NETWORK, Settings},
};

/// More than the node itself allows for its last writes.
const TIME_TO_STOP: Duration = Duration::from_secs(40);

fn config_path() -> PathBuf {
    Path::new(CONFIG).join("node.toml")
}

pub fn shared(name: &str) -> PathBuf {
    Path::new(FOLDER).join(name)
}

/// The node's configuration. How it reaches the TPM stays at the defaults, whatever the settings.
fn config(settings: &Settings, has_certificate: bool) -> Result<String> {
    fn table<const N: usize>(entries: [(&str, Option<Value>); N]) -> Option<Value> {
        let set = |(key, value): (&str, Option<_>)| Some((key.to_owned(), value?));
        Some(
            entries
                .into_iter()
                .filter_map(set)
                .collect::<Table>()
                .into(),
        )
    }
    let capacity = settings.capacity.map(|size| format!("{} B", size.0).into());
    let listen = settings.monitor.map(|at: SocketAddr| at.to_string().into());
    let certificate = has_certificate.then(|| EK_CERTIFICATE.into());
    let enabled = Some(listen.is_some().into());
    let config = table([
        ("network", Some(NETWORK.into())),
        (
            "data_dir",
            Some(format!("{}/node", data::MOUNT_POINT).into()),
        ),
        ("advertise", Some(Value::try_from(&settings.advertise)?)),
        ("storage", table([("capacity", capacity)])),
        ("tpm", table([("ek_certificate", certificate)])),
        ("log", table([("level", Some("warn".into()))])),
        ("monitor", table([("enabled", enabled), ("listen", listen)])),
    ]);
    Ok(toml::to_string(&config)?)
}

fn command(words: &[&str]) -> Command {
    let mut command = User::Node.command("/usr/bin/shardkeep-node");
    command.args(words).arg("--config").arg(config_path());
    // Otherwise it would start itself a second time to set this.
    command.env("TSS2_LOG", "all+none");
    command
}

/// The node says so itself if there is no TPM.
fn give_tpm() {
    for path in ["/dev/tpmrm0", EVENT_LOG] {
        let _ = User::Node.give(path);
    }
}

pub struct Node {
    service: Service,
    /// The name servers that it read when it started.
    dns: Vec<IpAddr>,
}

impl Node {
    /// Gets the mounted data disk ready for the node.
    pub fn prepare(
        settings: &Settings,
        discard: Option<&Fingerprint>,
        console: &Console,
    ) -> Result<Self> {
        let has_certificate = Path::new(CONFIG).join(EK_CERTIFICATE).exists();
        fs::write(config_path(), config(settings, has_certificate)?)?;
        process::succeed(command(&["init"]))
            .context("the data disk cannot be set up; check or replace it")?;
        if let Some(Fingerprint(fingerprint)) = discard {
            give_tpm();
            let reset = command(&["reset", "--yes", "--erase", "--expect", fingerprint]);
            let words = process::succeed(reset);
            let words = words.unwrap_or_else(|refusal| format!("{refusal:#}"));
            console.say(&format!("discard_store: {words}"));
        }
        Ok(Self {
            service: Service::new("node", console),
            dns: Vec::new(),
        })
    }

    /// Returns its last words if it has just exited.
    pub fn keep_running(&mut self, dns: &[IpAddr]) -> Option<String> {
        // It reads resolv.conf only once.
        if !dns.is_empty() && !dns.iter().any(|server| self.dns.contains(server)) {
            self.stop();
        }
        let words = self.service.keep_running(|| {
            forget_report();
            give_tpm();
            self.dns = dns.to_vec();
            Ok(command(&["run", "--appliance", FOLDER]))
        });
        words.inspect(|_| forget_report())
    }

    pub fn stop(&mut self) {
        self.service.stop(TIME_TO_STOP);
    }
}

fn forget_report() {
    let _ = fs::remove_file(shared(NODE_REPORT));
}

pub fn report() -> Option<NodeReport> {
    let text = open_plain(&shared(NODE_REPORT)).and_then(file::read_text);
    toml::from_str(&text.ok()?).ok()
}

pub fn tell(report: &BootReport) -> Result<()> {
    let text = toml::to_string(report)?;
    Ok(file::replace(&shared(BOOT_REPORT), text.as_bytes(), 0o644)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_in_an_address_cannot_add_a_section_to_the_nodes_configuration() {
        let text = r#"advertise = ["/dns/a\"]\n[tpm]\ntcti = 'x'\n#/tcp/1"]"#;
        let settings: Settings = toml::from_str(text).unwrap();
        let config: Table = config(&settings, false).unwrap().parse().unwrap();
        assert_eq!(config["tpm"], Table::new().into());
        assert_eq!(config["advertise"].as_array().unwrap().len(), 1);
        assert!(!config.contains_key("ttp"));
    }
}
