//! The libp2p behaviour behind requests. Each connection's handler opens streams for its
//! [`Connection`] and gives each inbound stream a task, so none is dropped in a burst and none
//! passes through the swarm's own loop. The multiplexers bound the number of streams.

use std::{
    collections::VecDeque,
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
    connection::{Connection, Control, StreamSender},
    inbox::{Inbox, Visitor},
    transport,
};
use crate::limits::CALL_DEADLINE;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/shardkeep/1");

pub(super) struct Streams {
    inbox: Arc<Inbox>,
    events: VecDeque<Event>,
}

impl Streams {
    pub(super) fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            inbox,
            events: VecDeque::new(),
        }
    }

    fn handler(&mut self, id: ConnectionId, peer: PeerId) -> Result<Handler, ConnectionDenied> {
        let peer =
            transport::peer_key(&peer).ok_or(ConnectionDenied::new("not an Ed25519 peer"))?;
        let (connection, control) = Connection::remote(peer);
        self.events.push_back(Event::Established(id, connection));
        Ok(Handler {
            control,
            inbox: self.inbox.clone(),
            visitor: Arc::new(Visitor::new(peer)),
        })
    }
}

#[derive(Debug)]
pub(super) enum Event {
    Established(ConnectionId, Connection),
    /// The other end has stopped answering.
    Stalled(ConnectionId),
}

#[derive(Debug)]
pub(super) struct Stalled;

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Event;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(id, peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(id, peer)
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, id: ConnectionId, _: Stalled) {
        self.events.push_back(Event::Stalled(id));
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
    visitor: Arc<Visitor>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Stalled;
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
    ) -> Poll<ConnectionHandlerEvent<Upgrade, StreamSender, Stalled>> {
        match self.control.poll_recv(cx) {
            Poll::Ready(Some(Control::Open(reply))) => {
                let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), reply);
                let protocol = protocol.with_timeout(CALL_DEADLINE);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            Poll::Ready(Some(Control::Close)) => {
                self.control.close();
                Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Stalled))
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
                        .serve(self.visitor.clone(), inbound.protocol),
                );
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                let _ = outbound.info.send(outbound.protocol);
            }
            _ => {}
        }
    }
}
