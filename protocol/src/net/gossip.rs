//! Gossipsub, on one topic. News carries its own signatures, so gossipsub adds none. Nothing is
//! forwarded unchecked.

use std::io;

use libp2p::{
    PeerId,
    gossipsub::{
        self, DataTransform, IdentTopic, Message, MessageAcceptance, MessageId, RawMessage,
        TopicHash,
    },
};

use super::{counters::SharedCounters, endpoint::Verdict};
use crate::{id::NetworkId, limits::MAX_GOSSIP};

pub(super) type Behaviour = gossipsub::Behaviour<Meter>;

/// The one hook that sees duplicates too, and messages on other topics before they are cached.
pub(super) struct Meter(SharedCounters, TopicHash);

impl DataTransform for Meter {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        self.0
            .count(|counters| counters.gossip_bytes_in += raw.data.len() as u64);
        if raw.topic != self.1 {
            return Err(io::Error::other("it is on another topic"));
        }
        Ok(Message {
            source: raw.source,
            data: raw.data,
            sequence_number: raw.sequence_number,
            topic: raw.topic,
        })
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

pub(super) fn join(network: NetworkId, shared_counters: SharedCounters) -> io::Result<Behaviour> {
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| blake3::hash(&message.data).as_bytes()[..20].into())
        .max_transmit_size(MAX_GOSSIP)
        .build()
        .map_err(io::Error::other)?;
    let anonymous = gossipsub::MessageAuthenticity::Anonymous;
    let topic = IdentTopic::new(format!("shardkeep/1/{network}"));
    let mut gossip =
        Behaviour::new_with_transform(anonymous, config, Meter(shared_counters, topic.hash()))
            .map_err(io::Error::other)?;

    gossip.subscribe(&topic).map_err(io::Error::other)?;
    Ok(gossip)
}

/// Sends `message` to every subscriber that is connected, and returns the bytes of all its copies.
pub(super) fn publish(gossip: &mut Behaviour, message: Vec<u8>) -> usize {
    let subscribers = gossip.all_peers().filter(|(_, topics)| !topics.is_empty());
    let bytes = message.len() * subscribers.count();
    let topic = gossip.topics().next().cloned();
    // With nobody to tell it fails, and those who come later pull what they missed.
    topic
        .and_then(|topic| gossip.publish(topic, message).ok())
        .map_or(0, |_| bytes)
}

/// Passes a message on if it is new, and returns the number of copies.
pub(super) fn settle(
    gossip: &mut Behaviour,
    message: &MessageId,
    from: &PeerId,
    verdict: Verdict,
) -> usize {
    let onward = gossip.all_mesh_peers().filter(|peer| *peer != from).count();
    let (acceptance, copies) = match verdict {
        Verdict::New => (MessageAcceptance::Accept, onward),
        Verdict::Invalid => (MessageAcceptance::Reject, 0),
        Verdict::Old => (MessageAcceptance::Ignore, 0),
    };
    gossip.report_message_validation_result(message, from, acceptance);
    copies
}
