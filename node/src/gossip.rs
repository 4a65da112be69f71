//! Telling the swarm something new.

use shardkeep_protocol::{codec, directory::News, net::Session};

/// Learns `news` and gossips it.
pub fn publish(session: &Session, news: News) {
    let message = codec::encode(&news);
    session.learn_all(vec![news]);
    session.caller.endpoint.publish(message);
}
