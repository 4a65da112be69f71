//! Who signed a request, once that has been checked.

use shardkeep_protocol::{
    id::{PeerKey, UserId},
    net::Session,
};

#[derive(Clone, Copy, Debug)]
pub enum Signer {
    User(UserId),
    /// The program at the other end, with its own peer key.
    Peer(PeerKey),
}

impl Signer {
    /// Whether the charter in force names it as an operator.
    pub fn is_operator(self, session: &Session) -> bool {
        let directory = session.directory();
        matches!(self, Self::User(user) if directory.network().charter.operators.contains(&user))
    }
}
