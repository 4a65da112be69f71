//! The network, from the bottom up: libp2p transports, framed streams, signed calls, and a session
//! that knows the swarm and can read a stripe from it.

mod address;
pub mod audit;
mod backoff;
mod behaviour;
mod caller;
pub mod clocks;
mod coalesce;
mod connection;
mod counters;
pub mod diagnosis;
mod dial;
mod driver;
mod endpoint;
mod frame;
mod gather;
mod gossip;
mod health;
mod idle_timer;
mod inbox;
mod leader;
mod limiter;
mod mux;
mod reach;
mod relay;
mod session;
mod stack;
mod tls;
mod transport;

pub use libp2p::Multiaddr;

pub use self::{
    address::{addresses_at, ip_of, is_relayed},
    caller::{CallError, Caller, Unreachable},
    connection::Connection,
    counters::Counters,
    endpoint::{Endpoint, NetError, Options, Service, Verdict},
    frame::{Frame, FrameError},
    gather::{Faults, Shortfall},
    health::Health,
    reach::Reach,
    relay::circuits_through,
    session::{Answer, Session, ShardCounts},
};
