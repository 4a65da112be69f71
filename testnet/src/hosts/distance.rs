//! A host at the end of a long, narrow link. Not every kernel has netem, so its packets pass
//! through two tap devices with VDE's `wirefilter` between them.

use std::{
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{BRIDGE, Host, Lan};

const DEADLINE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub round_trip: Duration,
    /// In each direction.
    pub bytes_per_second: u64,
}

impl Lan {
    /// A host that reaches the switch over `link`.
    pub fn distant_host(&self, name: &str, addresses: &[&str], link: Link) -> Result<Host> {
        let number = self.hosts.borrow().len();
        let [bridge, far, near] = ["wire", "far", "near"].map(|part| format!("{part}{number}"));
        self.add_bridge(&bridge)?;
        let host = self.host_on(&bridge, name, addresses)?;
        for (tap, bridge) in [(&far, &*bridge), (&near, BRIDGE)] {
            self.switch.ip(&format!("tuntap add {tap} mode tap"))?;
            self.switch
                .ip(&format!("link set {tap} master {bridge} up"))?;
            // Like a router, it queues one round trip's worth and drops the rest.
            let (rate, queue) = (link.bytes_per_second, link.round_trip.as_millis());
            let shape = format!("tbf rate {rate}bps burst 64kb latency {queue}ms");
            self.switch
                .tool("tc", &format!("qdisc add dev {tap} root {shape}"))?;
        }
        let socket = self.scratch.path().join(&bridge);
        let mut hub = self.switch.command("vde_switch");
        self.keep(hub.args(["--hub", "--tap", &far, "--sock"]).arg(&socket))?;
        let start = Instant::now();
        while !socket.join("ctl").exists() {
            ensure!(start.elapsed() < DEADLINE, "vde_switch does not start");
            thread::sleep(Duration::from_millis(10));
        }
        let ends = format!("{}:tap://{near}", socket.display());
        let delay = (link.round_trip / 2).as_millis().to_string();
        let mut wire = self.switch.command("wirefilter");
        self.keep(wire.args(["-v", &ends, "-d", &delay]))?;
        Ok(host)
    }

    /// Both programs run for as long as their standard input is open.
    fn keep(&self, command: &mut Command) -> Result<()> {
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.wires.borrow_mut().push(command.spawn()?);
        Ok(())
    }
}
