//! The libp2p behaviour behind requests. Each connection's handler opens streams for its
//! [`Connection`] and gives each inbound stream a task, so none is dropped in a burst and none
//! passes through the swarm's own loop. It also refuses the connections that a limit has no room for.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};
use tokio::sync::mpsc;

use super::{
    address::is_relayed,
    connection::{Connection, Control, StreamSender},
    inbox::{Inbound, Inbox},
    limiter::Permits,
    transport,
};
use crate::limits::CALL_DEADLINE;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/shardkeep/1");

pub(super) struct Streams {
    inbox: Arc<Inbox>,
    handshakes: HashMap<ConnectionId, Permits>,
    events: VecDeque<Event>,
}

impl Streams {
    pub(super) fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            inbox,
            handshakes: HashMap::new(),
            events: VecDeque::new(),
        }
    }

    fn handler(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        from: &Multiaddr,
        wanted: bool,
    ) -> Result<Handler, ConnectionDenied> {
        let peer =
            transport::peer_key(&peer).ok_or(ConnectionDenied::new("not an Ed25519 peer"))?;
        let inbound = self.inbox.admit(peer, from, wanted).ok_or_else(no_room)?;
        let (connection, control) = Connection::remote(peer, from);
        self.events.push_back(Event::Established(id, connection));
        Ok(Handler {
            control,
            inbox: self.inbox.clone(),
            inbound: Arc::new(inbound),
        })
    }
}

fn no_room() -> ConnectionDenied {
    ConnectionDenied::new("too many connections")
}

/// A circuit does not say where it began, so its relay's address stands for that.
fn origin<'a>(local: &'a Multiaddr, remote: &'a Multiaddr) -> &'a Multiaddr {
    if is_relayed(local) { local } else { remote }
}

#[derive(Debug)]
pub(super) enum Event {
    Established(ConnectionId, Connection),
    /// The other end has stopped answering, or there is a better way to it.
    Spent(ConnectionId),
}

#[derive(Debug)]
pub(super) struct Spent;

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Event;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let permits = self.inbox.limiter.admit_handshake(origin(local, remote));
        self.handshakes.insert(id, permits.ok_or_else(no_room)?);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handshakes.remove(&id);
        self.handler(id, peer, origin(local, remote), false)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        // A dial in the listener's role punches a hole, at the other end's wish.
        self.handler(id, peer, address, role.is_dialer())
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        if let FromSwarm::ListenFailure(failure) = event {
            self.handshakes.remove(&failure.connection_id);
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, id: ConnectionId, _: Spent) {
        self.events.push_back(Event::Spent(id));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Event, Infallible>> {
        let event = self.events.pop_front();
        event.map_or(Poll::Pending, |event| {
            Poll::Ready(ToSwarm::GenerateEvent(event))
        })
    }
}

pub(super) struct Handler {
    control: mpsc::Receiver<Control>,
    inbox: Arc<Inbox>,
    inbound: Arc<Inbound>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Spent;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = StreamSender;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ()).with_timeout(CALL_DEADLINE)
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, StreamSender, Spent>> {
        match self.control.poll_recv(cx) {
            Poll::Ready(Some(Control::Open(reply))) => {
                let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), reply);
                let protocol = protocol.with_timeout(CALL_DEADLINE);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            Poll::Ready(Some(Control::Close)) => {
                self.control.close();
                Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Spent))
            }
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), StreamSender>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                tokio::spawn(
                    self.inbox
                        .clone()
                        .serve(self.inbound.clone(), inbound.protocol),
                );
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                let _ = outbound.info.send(outbound.protocol);
            }
            _ => {}
        }
    }
}
