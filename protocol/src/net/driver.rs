//! The task that owns the libp2p swarm: it dials, gossips, hears mDNS and follows its addresses.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    net::IpAddr,
    sync::Arc,
};

use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm, dcutr, gossipsub, identify,
    identity::PublicKey,
    mdns,
    multiaddr::Protocol,
    relay,
    swarm::{
        ConnectionId, DialError, FromSwarm, NetworkBehaviour, SwarmEvent,
        behaviour::ExternalAddrConfirmed, dial_opts::DialOpts,
    },
};
use tokio::sync::{mpsc, oneshot};

use super::{
    address::{ip_of, is_link_local, is_relayed, is_tcp},
    behaviour::Event,
    connection::Connection,
    endpoint::{NetError, Options, Shared, Verdict},
    gossip,
    reach::Links,
    relay::OpenCircuits,
    stack::{self, Stack, StackEvent},
    transport::{self, peer_key},
};
use crate::{id::PeerKey, signed::SigningKey};

const MAX_DISCOVERED: usize = 256;

type Dialled = oneshot::Sender<Result<Connection, NetError>>;

pub(super) enum Command {
    Dial(Multiaddr, Dialled),
    Publish(Vec<u8>),
    Reserve(PeerKey),
}

pub(super) struct Driver {
    swarm: Swarm<Stack>,
    key: PublicKey,
    shared: Arc<Shared>,
    dials: HashMap<ConnectionId, Dialled>,
    links: Links,
    carried: OpenCircuits,
    /// Whether all QUIC connections leave from one port.
    shares_port: bool,
}

impl Driver {
    pub(super) fn new(
        key: &SigningKey,
        options: &Options,
        shared: Arc<Shared>,
    ) -> io::Result<Self> {
        let (identity, carried) = (transport::keypair(key), OpenCircuits::default());
        Ok(Self {
            swarm: stack::build(&identity, options, &shared, &carried)?,
            key: identity.public(),
            shared,
            dials: HashMap::new(),
            links: Links::default(),
            carried,
            shares_port: false,
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => match event {
                    SwarmEvent::Behaviour(event) => self.hear(event),
                    event => self.follow(event),
                },
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(address, reply) => self.dial(address, reply),
            Command::Publish(message) => {
                if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
                    let bytes = gossip::publish(gossip, message) as u64;
                    self.shared
                        .shared_counters
                        .count(|n| n.gossip_bytes_out += bytes);
                }
            }
            Command::Reserve(relay) => {
                let listen = |circuit| self.swarm.listen_on(circuit).ok();
                self.links.reserve(relay, listen);
            }
        }
    }

    fn dial(&mut self, address: Multiaddr, reply: Dialled) {
        // Only a relay is dialled by its peer id. To punch holes, a client must then learn how one
        // port of its own looks from outside. Until then each connection has a socket's buffer.
        let identify = &mut self.swarm.behaviour_mut().identify;
        if !identify.is_enabled() && matches!(address.iter().last(), Some(Protocol::P2p(_))) {
            *identify = Some(stack::identify(self.key.clone())).into();
            self.shares_port = true;
        }
        let shares_port = self.shares_port && !is_tcp(&address);
        let dial = DialOpts::unknown_peer_id().address(address);
        let dial = match shares_port {
            true => dial.build(),
            false => dial.allocate_new_port().build(),
        };
        let id = dial.connection_id();
        self.dials.insert(id, reply);
        if let Err(error) = self.swarm.dial(dial) {
            self.dial_failed(id, &error);
        }
    }

    fn dial_failed(&mut self, id: ConnectionId, error: &DialError) {
        let why = match error {
            DialError::Transport(attempts) => attempts
                .iter()
                .map(|(_, error)| transport::root_cause(error))
                .collect(),
            other => other.to_string(),
        };
        if let Some(reply) = self.dials.remove(&id) {
            let _ = reply.send(Err(NetError::dial(&why)));
        }
    }

    /// Follows connections and listeners as they come and go.
    fn follow(&mut self, event: SwarmEvent<StackEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished {
                connection_id,
                peer_id,
                endpoint,
                ..
            } => self.links.opened(connection_id, peer_id, endpoint),
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.links.closed(connection_id),
            SwarmEvent::OutgoingConnectionError {
                connection_id,
                error,
                ..
            } => return self.dial_failed(connection_id, &error),
            SwarmEvent::NewListenAddr {
                listener_id,
                address,
            } => {
                self.links.granted(listener_id);
                // The relay starts once it has an address to name. The whole swarm is not told,
                // because identify would then keep that address from hole punching.
                if !is_relayed(&address) {
                    let confirmed = ExternalAddrConfirmed { addr: &address };
                    let relay = &mut self.swarm.behaviour_mut().relay;
                    relay.on_swarm_event(FromSwarm::ExternalAddrConfirmed(confirmed));
                }
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                // TCP would take minutes to notice that a connection has lost its address.
                if !is_link_local(&address) && !is_relayed(&address) {
                    for id in self.links.in_doubt(ip_of(&address), &self.own_ips()) {
                        self.swarm.close_connection(id);
                    }
                }
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => self.links.lapsed(listener_id),
            _ => return,
        }
        self.publish_state();
    }

    fn listening(&self) -> impl Iterator<Item = &Multiaddr> {
        let listeners = self.swarm.listeners();
        listeners.filter(|address| !is_relayed(address) && !is_link_local(address))
    }

    fn own_ips(&self) -> BTreeSet<IpAddr> {
        self.listening().filter_map(ip_of).collect()
    }

    fn publish_state(&self) {
        fn replace<T: PartialEq>(new: T) -> impl FnOnce(&mut T) -> bool {
            move |old| std::mem::replace(old, new) != *old
        }
        let (shared, open) = (&self.shared, self.links.len() as u64);
        shared
            .shared_counters
            .count(|counters| counters.connections = open);
        let mut listening: Vec<_> = self.listening().cloned().collect();
        listening.sort();
        shared.listening.send_if_modified(replace(listening));
        let reach = self.links.reach(&self.own_ips());
        shared.reach.send_if_modified(replace(reach));
    }

    fn hear(&mut self, event: StackEvent) {
        match event {
            StackEvent::Streams(Event::Established(id, connection)) => {
                self.shared.remember(&connection);
                if let Some(reply) = self.dials.remove(&id) {
                    let _ = reply.send(Ok(connection));
                }
            }
            StackEvent::Streams(Event::Spent(id)) => drop(self.swarm.close_connection(id)),
            StackEvent::Gossip(gossipsub::Event::Message {
                propagation_source: from,
                message_id,
                message,
            }) => {
                let inbox = &self.shared.inbox;
                let (address, size) = (self.links.address_of(from), message.data.len());
                let is_welcome = peer_key(&from)
                    .is_some_and(|key| inbox.limiter.admit_gossip(key, address, size));
                let service = inbox.service.get().filter(|_| is_welcome);
                let verdict = service.map_or(Verdict::Old, |service| service.heard(&message.data));
                if let Some(gossip) = self.swarm.behaviour_mut().gossip.as_mut() {
                    let copies = gossip::settle(gossip, &message_id, &from, verdict);
                    let bytes = (copies * message.data.len()) as u64;
                    self.shared
                        .shared_counters
                        .count(|n| n.gossip_bytes_out += bytes);
                }
            }
            StackEvent::Mdns(mdns::Event::Discovered(found)) => {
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
            StackEvent::Identify(identify::Event::Received {
                connection_id,
                info,
                ..
            }) => {
                self.links.seen(connection_id, &info.observed_addr);
                self.publish_state();
            }
            StackEvent::Relay(relay::Event::CircuitReqAccepted { src_peer_id, .. }) => {
                let from = self.links.address_of(src_peer_id);
                self.carried.opened(src_peer_id, from);
                self.shared
                    .shared_counters
                    .count(|counters| counters.relayed += 1);
            }
            StackEvent::Relay(relay::Event::CircuitClosed { src_peer_id, .. }) => {
                self.carried.closed(src_peer_id);
            }
            StackEvent::Punch(dcutr::Event { result, .. }) => {
                tracing::debug!("hole punching ended with {result:?}");
            }
            _ => {}
        }
    }
}
