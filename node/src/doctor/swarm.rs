//! Whether this machine can listen, find the swarm and reach a TTP, and agrees with its clock.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, UdpSocket},
    time::Duration,
};

use bytes::Bytes;
use futures::future::join_all;
use humantime::format_duration;
use libp2p::multiaddr::Protocol;
use shardkeep_protocol::{
    attest::{ApprovalPublic, Profile},
    directory::{Directory, News},
    fact::FactBody,
    founding::TtpKeys,
    limits::{CLOCK_SKEW, DIAL_DEADLINE},
    membership::Peer,
    net::{CallError, Caller, Endpoint, Multiaddr, Options, Session, clocks::Machine, is_relayed},
    network::NetworkFile,
    time::Timestamp,
    wire::{Op, Reply, TtpOp, TtpReply},
};

use super::{Check, Finding, Status};
use crate::config::Config;

const MAX_TRIED: usize = 32;
/// A clock that is kept by NTP is far closer than this.
const DRIFT: Duration = Duration::from_secs(30);

/// A swarm whose TTP answers.
pub(super) struct Swarm {
    pub session: Session,
    pub profiles: Vec<Profile>,
}

/// The findings, the swarm, and the network's approval key, which any node or a TTP's keys give.
pub(super) async fn examine(
    config: &Config,
    is_running: bool,
) -> (Vec<Finding>, Option<Swarm>, Option<ApprovalPublic>) {
    let (network, caller, approver) = match join(config) {
        Ok(joined) => joined,
        Err(finding) => return (vec![finding], None, None),
    };
    let (listen, (bootstrap, directory)) = tokio::join!(
        listen(config, &caller, is_running),
        bootstrap(config, &network, &caller, is_running)
    );
    let mut findings = vec![listen, bootstrap];
    let Some(directory) = directory else {
        let advice = "run this again once the swarm answers";
        findings.push(Check("clock").warn("there is no clock to compare with", advice));
        return (findings, None, approver);
    };
    let approver = Some(directory.network().charter.approval);
    let session = Session::new(caller, directory, Duration::ZERO);
    let (check, asked) = (Check("ttp"), Timestamp::now());
    let answer = session.ask_leader(TtpOp::Clock).await;
    let answered = Timestamp::now();
    findings.push(match &answer {
        Ok((ttp, TtpReply::Clock(time))) => {
            blame_clock(&session, ttp, clock(asked, *time, answered)).await
        }
        _ => clock_by_certificates(&session.directory(), answered),
    });
    let profiles = match answer {
        Ok(_) => profiles(&session).await,
        Err(error) => Err(error),
    };
    findings.push(match &profiles {
        Ok(_) => check.ok(format!(
            "it answers in {} ms",
            answered.since(asked).as_millis()
        )),
        Err(error) if config.ttp.is_some() && !is_running => check.warn(
            format!("none leads and answers: {error}"),
            "start this node, which is one",
        ),
        Err(error) => check.fail(
            format!("none leads and answers: {error}"),
            "start a majority of the TTPs, and open their ports to this machine",
        ),
    });
    let swarm = profiles.ok().map(|profiles| Swarm { session, profiles });
    (findings, swarm, approver)
}

fn join(config: &Config) -> Result<(NetworkFile, Caller, Option<ApprovalPublic>), Finding> {
    let check = Check("network");
    let network = NetworkFile::load(&config.network)
        .map_err(|error| check.fail(error, "copy the operator's network.toml to that place"))?;
    let keys = config
        .ttp
        .as_ref()
        .map(|ttp| TtpKeys::load(&ttp.keys, network.root));
    let approver = (keys.transpose())
        .map_err(|error| check.fail(error, "copy this TTP's folder of keys to that place"))?
        .map(|keys| keys.network.charter.approval);
    let options = Options {
        mdns: network.mdns,
        ..Options::default()
    };
    let endpoint = Endpoint::start(&options)
        .map_err(|error| check.fail(error, "check this machine's network interfaces"))?;
    let caller = Caller {
        key: endpoint.key().clone(),
        network: network.root,
        endpoint,
    };
    Ok((network, caller, approver))
}

/// A stopped node's ports must be free, and a running one's must answer.
async fn listen(config: &Config, caller: &Caller, is_running: bool) -> Finding {
    let check = Check("listen");
    // Where IPv6 is off, a node does without the address that means all of it.
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    let all_of_ipv6 = Some(Protocol::Ip6(Ipv6Addr::UNSPECIFIED));
    let listen = config.listen.iter();
    let mut listen = listen.filter(|address| has_ipv6 || address.iter().next() != all_of_ipv6);
    if !is_running {
        let taken = |address| Some((address, bind(address).err()?));
        return match listen.find_map(taken) {
            Some((address, error)) => check.fail(
                format!("cannot listen on {address}: {error}"),
                "stop the program that has the port, or change `listen`",
            ),
            None => check.ok("its ports are free"),
        };
    }
    let silent = async |addresses: Vec<Multiaddr>| {
        let dials = addresses
            .iter()
            .map(|address| caller.endpoint.dial(address));
        let outcomes = join_all(dials).await;
        let mut failures = addresses.iter().zip(outcomes);
        failures.find_map(|(address, outcome)| Some(format!("{address}: {}", outcome.err()?)))
    };
    let own = listen.filter_map(dialable).collect();
    // `/p2p-circuit` asks for relays, and is no place to dial.
    let mut advertised = config.advertise.clone();
    advertised.retain(|address| !is_relayed(address));
    match tokio::join!(silent(own), silent(advertised)) {
        (Some(why), _) => check.fail(
            format!("the node does not answer at {why}"),
            "restart it if `listen` has changed, and check the firewall",
        ),
        (None, Some(why)) => check.warn(
            format!("the node does not answer at the advertised {why}"),
            "check `advertise` and the port forwarding; some routers only answer from outside",
        ),
        (None, None) => check.ok("the node answers on its ports"),
    }
}

fn bind(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next() {
        Some(Protocol::Ip4(ip)) => ip.into(),
        Some(Protocol::Ip6(ip)) => ip.into(),
        _ => return Err(io::Error::other("it does not open with /ip4 or /ip6")),
    };
    match parts.next() {
        Some(Protocol::Tcp(port)) => TcpListener::bind((ip, port)).map(drop),
        Some(Protocol::Udp(port)) => UdpSocket::bind((ip, port)).map(drop),
        _ => Err(io::Error::other("it names no TCP or UDP port")),
    }
}

/// Where this machine reaches what listens on `address`, unless the system chose the port.
fn dialable(address: &Multiaddr) -> Option<Multiaddr> {
    let reach = |part| match part {
        Protocol::Ip4(Ipv4Addr::UNSPECIFIED) => Some(Protocol::Ip4(Ipv4Addr::LOCALHOST)),
        Protocol::Ip6(Ipv6Addr::UNSPECIFIED) => Some(Protocol::Ip6(Ipv6Addr::LOCALHOST)),
        Protocol::Tcp(0) | Protocol::Udp(0) => None,
        other => Some(other),
    };
    address.iter().map(reach).collect()
}

async fn bootstrap(
    config: &Config,
    network: &NetworkFile,
    caller: &Caller,
    is_running: bool,
) -> (Finding, Option<Directory>) {
    let check = Check("bootstrap");
    let is_own = |address| config.listen.contains(address) || config.advertise.contains(address);
    let addresses = network.bootstrap.iter();
    let addresses = addresses.filter(|address| is_running || !is_own(address));
    let ask = async |address| match caller.lookup(address, &[]).await {
        Ok(news) if Directory::from_news(network.root, news.clone()).is_some() => Ok(news),
        Ok(_) => Err(format!("{address}: it is of another network")),
        Err(error) => Err(format!("{address}: {error}")),
    };
    let answers = join_all(addresses.take(MAX_TRIED).map(ask)).await;
    let failures: Vec<_> = answers.iter().filter_map(|a| a.clone().err()).collect();
    let (tried, failed) = (answers.len(), failures.len());
    let news: Vec<News> = answers.into_iter().flatten().flatten().collect();
    let mut directory = Directory::from_news(network.root, news);
    let mut detail = format!("{} of {tried} addresses answer", tried - failed);
    if directory.is_none() && network.mdns {
        directory = caller.bootstrap(&[], true).await.ok();
        detail += match directory {
            Some(_) => ", and mDNS found a node",
            None => ", and mDNS found no node",
        };
    }
    if let Some(first) = failures.first() {
        detail += &format!("; not {first}");
    }
    let advice = "check that those nodes run, their firewalls, and `bootstrap` in the network file";
    let finding = match (&directory, failed) {
        (Some(_), 0) => check.ok(detail),
        (Some(_), _) => check.warn(detail, advice),
        (None, _) if config.ttp.is_some() && !is_running => check.warn(
            detail,
            "that is as it should be, if this TTP is the first node to start",
        ),
        (None, _) => check.fail(detail, advice),
    };
    (finding, directory)
}

/// Any TTP tells the time, but only one that leads a majority confirms a look-up. It holds just the
/// latest fact on each profile.
async fn profiles(session: &Session) -> Result<Vec<Profile>, CallError> {
    let (ttp, _) = session.ask_leader(TtpOp::Confirm { vault: None }).await?;
    let (mut profiles, mut after) = (Vec::new(), 0);
    loop {
        let (Reply::Facts { news, last }, _) = session
            .call(&ttp, Op::Facts { after }, Bytes::new())
            .await?
        else {
            return Err(CallError::WRONG_REPLY);
        };
        for item in news {
            if let News::Fact(fact) = item
                && let Ok(fact) = fact.verify()
                && let FactBody::Profile { profile, .. } = fact.into_value().body
            {
                profiles.extend(profile);
            }
        }
        match last.filter(|last| *last > after) {
            Some(last) => after = last,
            None => return Ok(profiles),
        }
    }
}

/// The TTP read its clock at some moment between `asked` and `answered`.
fn clock(asked: Timestamp, ttp: Timestamp, answered: Timestamp) -> Finding {
    let (check, advice) = (
        Check("clock"),
        "set this clock or the TTP's right, as with NTP",
    );
    let (offset, way) = match (asked.since(ttp), ttp.since(answered)) {
        (ahead, Duration::ZERO) => (ahead, "ahead of"),
        (_, behind) => (behind, "behind"),
    };
    let seconds = format_duration(Duration::from_secs(offset.as_secs()));
    let detail = format!("it is {seconds} {way} the TTP's");
    match offset {
        _ if offset > CLOCK_SKEW => check.fail(detail, advice),
        _ if offset > DRIFT => check.warn(detail, advice),
        _ if offset.as_secs() == 0 => check.ok("it agrees with the TTP's"),
        _ => check.ok(detail),
    }
}

/// Where this clock and the TTP's disagree, the nodes' clocks tell which is wrong.
async fn blame_clock(session: &Session, ttp: &Peer, finding: Finding) -> Finding {
    if finding.status == Status::Ok {
        return finding;
    }
    let _ = tokio::time::timeout(DIAL_DEADLINE, session.pull_adverts(ttp)).await;
    let mut skewed = session.skewed_clocks().await.into_iter();
    let (skew, advice) = match skewed.find(|s| s.is_outvoted).map(|s| (s, s.machine)) {
        Some((skew, Machine::This)) => (skew, "change only this machine's clock"),
        Some((skew, Machine::Ttp(_))) => (skew, "change only the TTP's clock"),
        _ => return finding,
    };
    Finding {
        status: finding.status,
        ..Check("clock").warn(skew, advice)
    }
}

/// Nothing was issued in the future, so this can show a clock to be behind, but not ahead.
fn clock_by_certificates(directory: &Directory, now: Timestamp) -> Finding {
    let certified = directory
        .nodes()
        .filter_map(|peer| Some(peer.certificate.as_ref()?.issued));
    match certified.max() {
        Some(issued) if issued.since(now) > DRIFT => clock(now, issued, now),
        _ => Check("clock").warn(
            "it is not behind the swarm's certificates, but it may be ahead",
            "run this again once a TTP answers",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clock_is_judged_by_its_offset_and_a_slow_answer_is_no_offset() {
        let judge = |times: [u64; 3]| {
            let [asked, ttp, answered] = times.map(|s| Timestamp::from_millis(1000 * s));
            let finding = clock(asked, ttp, answered);
            (finding.status, finding.detail)
        };
        assert_eq!(judge([0, 400, 900]).0, Status::Ok);
        assert_eq!(
            judge([1060, 1000, 1061]),
            (Status::Warning, "it is 1m ahead of the TTP's".into())
        );
        assert_eq!(
            judge([0, 3601, 1]),
            (Status::Failure, "it is 1h behind the TTP's".into())
        );
    }
}
