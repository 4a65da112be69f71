//! Who is in the swarm: the TTP's certificates, the nodes' adverts and the ready list.

use std::{collections::BTreeMap, ops::Deref, sync::Arc, time::Duration};

use multiaddr::Multiaddr;
use serde::{Deserialize, Serialize};

use crate::{
    id::{JournalId, NodeId, PeerKey, StoreId, TtpKey},
    limits::{CLOCK_SKEW, MAX_ADDRESSES, MAX_ADVERT},
    network::Network,
    signed::{Invalid, Signable, Signed, Verified},
    time::Timestamp,
};

/// Orders what leading TTPs sign, whatever their clocks say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    /// The charter's era.
    pub era: u32,
    /// The place in the TTPs' journal at which this leader took over.
    pub reign: u64,
    /// Counts up within a term.
    pub count: u64,
}

impl Rank {
    #[must_use]
    pub fn next(self) -> Self {
        Self {
            count: self.count + 1,
            ..self
        }
    }
}

/// The TTP's word that the program holding `peer` runs on the attested machine `node`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Certificate {
    pub node: NodeId,
    pub peer: PeerKey,
    /// The serial of the TTP's latest fact at issue. A later eviction voids the certificate.
    pub serial: u64,
    /// Of two runs of a node, the one with the higher rank is the later.
    pub rank: Rank,
    pub issued: Timestamp,
    pub expires: Timestamp,
}

impl Signable for Certificate {
    const DOMAIN: &'static str = "shardkeep 1 certificate";
}

/// A TTP's word that the program holding `peer` is that TTP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TtpCertificate {
    pub peer: PeerKey,
    pub journal: JournalId,
    /// Later than that of any earlier run with this journal.
    pub issued: Timestamp,
    /// The start of its term, while it leads.
    pub leads: Option<Rank>,
}

impl Signable for TtpCertificate {
    const DOMAIN: &'static str = "shardkeep 1 office";
}

/// What a storage node says of its disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Storage {
    pub certificate: Signed<Certificate>,
    pub store: StoreId,
    pub free: u64,
    /// All that it has for shards, used or not.
    pub size: u64,
    /// Why it takes no new shards, if it does not.
    pub unready: Option<String>,
}

/// How to reach a program and what it offers, signed with its peer key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Advert {
    /// Counts up within one run.
    pub sequence: u64,
    /// The program's version, for the operator.
    pub version: String,
    pub addresses: Vec<Multiaddr>,
    pub storage: Option<Storage>,
    pub office: Option<Signed<TtpCertificate>>,
}

impl Signable for Advert {
    const DOMAIN: &'static str = "shardkeep 1 advert";
}

impl Signed<Advert> {
    pub fn check(self, network: &Network) -> Result<Peer, Invalid> {
        if self.size() > MAX_ADVERT {
            return Err(Invalid::Content("it is larger than the limit of 3 KiB"));
        }
        let advert = self.verify()?;
        let key: PeerKey = advert.signer();
        let certificate = advert
            .storage
            .as_ref()
            .map(|storage| storage.certificate.clone());
        let certificate = certificate
            .map(|signed| network.endorsed(signed))
            .transpose()?;
        let office = advert
            .office
            .clone()
            .map(|signed| network.endorsed(signed))
            .transpose()?;
        let named = [
            certificate.as_ref().map(|c| c.peer),
            office.as_ref().map(|o| o.peer),
        ];
        if named == [None, None] || named.into_iter().flatten().any(|peer| peer != key) {
            return Err(Invalid::Signer("the peer that its certificate names"));
        }
        if advert.addresses.len() > MAX_ADDRESSES {
            return Err(Invalid::Content("it lists too many addresses"));
        }
        Ok(Peer {
            key,
            certificate: certificate.map(Verified::into_value),
            office: office.map(|office| (office.signer(), office.into_value())),
            advert,
        })
    }
}

/// A program that a TTP of this network vouched for at some time. It may be read from.
#[derive(Clone, Debug)]
pub struct Peer {
    pub key: PeerKey,
    pub advert: Verified<Advert>,
    pub certificate: Option<Certificate>,
    pub office: Option<(TtpKey, TtpCertificate)>,
}

impl Peer {
    /// A short digest of its addresses.
    pub fn place(&self) -> u32 {
        let digest = blake3::hash(&crate::codec::encode(&self.advert.addresses));
        let [a, b, c, d, ..] = *digest.as_bytes();
        u32::from_le_bytes([a, b, c, d])
    }

    pub fn node(&self) -> Option<NodeId> {
        self.certificate
            .as_ref()
            .map(|certificate| certificate.node)
    }

    pub fn ttp(&self) -> Option<TtpKey> {
        self.office.as_ref().map(|(key, _)| *key)
    }

    /// The start of its term, if it says that it leads the TTPs.
    pub fn leads(&self) -> Option<Rank> {
        self.office.as_ref()?.1.leads
    }
}

/// A node whose certificate is current and not voided. Only these are sent shards.
#[derive(Clone, Debug)]
pub struct Member(Arc<Peer>);

impl Member {
    /// The directory calls this, after it has ruled out an eviction.
    pub(crate) fn check(peer: Arc<Peer>, now: Timestamp) -> Result<Self, NotMember> {
        let certificate = peer.certificate.as_ref().ok_or(NotMember::Unknown)?;
        let whole_seconds = |span: Duration| Duration::from_secs(span.as_secs());
        if now.since(certificate.expires) > CLOCK_SKEW {
            return Err(NotMember::Expired(whole_seconds(
                now.since(certificate.expires),
            )));
        }
        if certificate.issued.since(now) > CLOCK_SKEW {
            return Err(NotMember::Skew(whole_seconds(
                certificate.issued.since(now),
            )));
        }
        Ok(Self(peer))
    }
}

impl Deref for Member {
    type Target = Peer;

    fn deref(&self) -> &Peer {
        &self.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotMember {
    #[error("it has shown no certificate")]
    Unknown,
    #[error("it was evicted")]
    Evicted,
    #[error("its certificate expired {} ago by this machine's clock", humantime::format_duration(*.0))]
    Expired(Duration),
    #[error("this machine's clock is at least {} behind the TTP's, so one of the two is wrong; `shardkeep status` tells which", humantime::format_duration(*.0))]
    Skew(Duration),
}

/// The members that the TTP hears from and that keep attesting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadyList {
    pub number: Rank,
    pub members: BTreeMap<NodeId, Listing>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listing {
    /// Its current run, by which others notice that their copy of its advert is stale.
    pub peer: PeerKey,
    /// Its [`Peer::place`], for the same purpose.
    pub place: u32,
    /// Whether it takes new data. If not, it still serves what it holds.
    pub ready: bool,
}

impl Signable for ReadyList {
    const DOMAIN: &'static str = "shardkeep 1 ready list";
}

impl ReadyList {
    pub fn is_live(&self, node: &NodeId) -> bool {
        self.members.contains_key(node)
    }
}

#[doc(hidden)]
pub use TtpCertificate as Office;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signed::SigningKey;

    #[test]
    fn clock_may_be_a_little_off_and_beyond_that_the_message_gives_the_offset() {
        let minute = |number: u64| Timestamp::from_millis(number * 60_000);
        let key = SigningKey::random();
        let advert = Advert {
            sequence: 1,
            version: String::new(),
            addresses: vec![],
            storage: None,
            office: None,
        };
        let peer = Arc::new(Peer {
            key: key.public(),
            advert: key.sign(&advert).verify().unwrap(),
            certificate: Some(Certificate {
                node: NodeId::default(),
                peer: key.public(),
                serial: 0,
                rank: Rank::default(),
                issued: minute(100),
                expires: minute(200),
            }),
            office: None,
        });
        let at = |now| Member::check(peer.clone(), minute(now)).map_err(|why| why.to_string());
        assert!(at(95).is_ok() && at(205).is_ok());
        assert!(
            at(10)
                .unwrap_err()
                .contains("clock is at least 1h 30m behind")
        );
        assert!(
            at(206)
                .unwrap_err()
                .contains("expired 6m ago by this machine's clock")
        );
    }
}
