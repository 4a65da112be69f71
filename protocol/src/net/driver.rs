//! The task that owns the libp2p swarm: it dials, listens, gossips and hears mDNS.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm, connection_limits,
    core::upgrade::Version,
    gossipsub, mdns,
    multiaddr::Protocol,
    swarm::{
        self, ConnectionId, DialError, NetworkBehaviour, SwarmEvent, behaviour::toggle::Toggle,
        dial_opts::DialOpts,
    },
};
use tokio::sync::{mpsc, oneshot};

use super::{
    behaviour::{Event, Streams},
    connection::Connection,
    endpoint::{NetError, Options, Shared, Verdict},
    gossip, transport,
};
use crate::{limits::MAX_INBOUND, signed::SigningKey};

const IDLE: Duration = Duration::from_secs(90);
const MAX_PER_PEER: u32 = 8;
const MAX_DISCOVERED: usize = 256;

#[derive(NetworkBehaviour)]
struct Behaviour {
    limits: connection_limits::Behaviour,
    streams: Streams,
    gossip: Toggle<gossip::Behaviour>,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

type Dialled = oneshot::Sender<Result<Connection, NetError>>;

pub(super) enum Command {
    Dial(Multiaddr, Dialled),
    Publish(Vec<u8>),
}

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    shared: Arc<Shared>,
    dials: HashMap<ConnectionId, Dialled>,
}

impl Driver {
    pub(super) fn new(
        key: &SigningKey,
        options: &Options,
        shared: Arc<Shared>,
    ) -> io::Result<Self> {
        let identity = transport::keypair(key);
        let peer = identity.public().to_peer_id();
        let limits = connection_limits::ConnectionLimits::default()
            .with_max_pending_incoming(Some(MAX_INBOUND))
            .with_max_established_incoming(Some(MAX_INBOUND))
            .with_max_established_per_peer(Some(MAX_PER_PEER));
        let mdns = options
            .mdns
            .then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), peer));
        let behaviour = Behaviour {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::new(shared.inbox.clone()),
            gossip: options
                .gossip
                .map(|network| gossip::join(network, shared.tally.clone()))
                .transpose()?
                .into(),
            mdns: mdns.transpose()?.into(),
        };
        let config = swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(IDLE)
            .with_max_negotiating_inbound_streams(512)
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let mut swarm = Swarm::new(transport::build(&identity)?, behaviour, peer, config);
        for address in &options.listen {
            let failed =
                |why: String| io::Error::other(format!("cannot listen on {address}: {why}"));
            ensure_free(address).map_err(|error| failed(error.to_string()))?;
            swarm
                .listen_on(address.clone())
                .map_err(|error| failed(root_cause(&error)))?;
        }
        Ok(Self {
            swarm,
            shared,
            dials: HashMap::new(),
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => self.handle(event),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Dial(address, reply) => {
                let dial = DialOpts::unknown_peer_id()
                    .address(address)
                    .allocate_new_port()
                    .build();
                let id = dial.connection_id();
                self.dials.insert(id, reply);
                if let Err(error) = self.swarm.dial(dial) {
                    self.dial_failed(id, &error);
                }
            }
            Command::Publish(message) => {
                if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
                    let bytes = gossip::publish(gossip, message) as u64;
                    self.shared.tally.count(|n| n.gossip_bytes_out += bytes);
                }
            }
        }
    }

    fn dial_failed(&mut self, id: ConnectionId, error: &DialError) {
        let why = match error {
            DialError::Transport(attempts) => attempts
                .iter()
                .map(|(_, error)| root_cause(error))
                .collect(),
            other => other.to_string(),
        };
        if let Some(reply) = self.dials.remove(&id) {
            let _ = reply.send(Err(NetError::dial(&why)));
        }
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams(Event::Established(id, connection))) => {
                self.shared.remember(&connection);
                if let Some(reply) = self.dials.remove(&id) {
                    let _ = reply.send(Ok(connection));
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Streams(Event::Stalled(id))) => {
                self.swarm.close_connection(id);
            }
            SwarmEvent::OutgoingConnectionError {
                connection_id,
                error,
                ..
            } => {
                self.dial_failed(connection_id, &error);
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                self.shared
                    .listening
                    .send_replace(self.swarm.listeners().cloned().collect());
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            })) => {
                let service = self.shared.inbox.service.get();
                let verdict = service.map_or(Verdict::Old, |service| service.heard(&message.data));
                if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
                    let copies = gossip::settle(gossip, &message_id, &propagation_source, verdict);
                    let bytes = (copies * message.data.len()) as u64;
                    self.shared.tally.count(|n| n.gossip_bytes_out += bytes);
                }
            }
            SwarmEvent::ConnectionEstablished { .. } => {
                self.shared.tally.count(|n| n.connections += 1)
            }
            SwarmEvent::ConnectionClosed { .. } => self.shared.tally.count(|n| n.connections -= 1),
            SwarmEvent::IncomingConnectionError {
                error: swarm::ListenError::Denied { .. },
                ..
            } => self.shared.tally.count(|n| n.refused += 1),
            SwarmEvent::Behaviour(BehaviourEvent::Mdns(mdns::Event::Discovered(found))) => {
                self.shared.discovered.send_modify(|known| {
                    for (_, address) in found {
                        // Peer keys change at every start, so only the place is worth keeping.
                        let place = address
                            .iter()
                            .filter(|p| !matches!(p, Protocol::P2p(_)))
                            .collect();
                        known.retain(|known| *known != place);
                        known.insert(0, place);
                    }
                    known.truncate(MAX_DISCOVERED);
                });
            }
            _ => {}
        }
    }
}

/// libp2p shares TCP ports, so two nodes on one port would each get half of the callers.
fn ensure_free(address: &Multiaddr) -> io::Result<()> {
    let ip: std::net::IpAddr = match address.iter().next() {
        Some(Protocol::Ip4(ip)) => ip.into(),
        // A probe of the IPv6 wildcard would collide with this node's own IPv4 listener.
        Some(Protocol::Ip6(ip)) if !ip.is_unspecified() => ip.into(),
        _ => return Ok(()),
    };
    match address.iter().nth(1) {
        Some(Protocol::Tcp(port)) => std::net::TcpListener::bind((ip, port)).map(drop),
        _ => Ok(()),
    }
}

/// libp2p wraps errors in several layers, most of which say nothing.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain
        .map(ToString::to_string)
        .filter(|text| !text.trim().is_empty())
        .last()
        .unwrap_or_default()
}
