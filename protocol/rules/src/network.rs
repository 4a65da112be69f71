//! What makes a network: its root key, and the charter that the root signs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    attest::{ApprovalKey, ApprovalPublic},
    cipher::Secret,
    id::{NetworkId, TtpKey, UserId},
    signed::{Invalid, Signable, Signed, SigningKey, Verified},
};

/// The periods that every node and client of a network must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timers {
    /// How long a certificate lasts.
    #[serde(with = "humantime_serde")]
    pub certificate: Duration,
    /// How often a node attests again.
    #[serde(with = "humantime_serde")]
    pub reattest: Duration,
    /// The silence after which a node leaves the ready list.
    #[serde(with = "humantime_serde")]
    pub offline: Duration,
    /// The silence after which a node's slots go to another.
    #[serde(with = "humantime_serde")]
    pub replace: Duration,
    /// How long a node may serve others than the owner after comparing access records.
    #[serde(with = "humantime_serde")]
    pub lease: Duration,
    /// How long deleted stripes wait before they are erased.
    #[serde(with = "humantime_serde")]
    pub trash: Duration,
    /// How often a node reads back all that it stores.
    #[serde(with = "humantime_serde")]
    pub scrub: Duration,
    /// How often the TTP audits each vault.
    #[serde(with = "humantime_serde")]
    pub audit: Duration,
}

impl Timers {
    /// The silence after which a replaced copy has no more readers.
    pub fn quiet(&self) -> Duration {
        (2 * self.lease).min(Duration::from_secs(60))
    }
}

impl Default for Timers {
    fn default() -> Self {
        const DAY: u64 = 24 * 3600;
        Self {
            certificate: Duration::from_secs(DAY),
            reattest: Duration::from_secs(300),
            offline: Duration::from_secs(30),
            replace: Duration::from_secs(3600),
            lease: Duration::from_secs(30),
            trash: Duration::from_secs(7 * DAY),
            scrub: Duration::from_secs(14 * DAY),
            audit: Duration::from_secs(DAY),
        }
    }
}

/// The root's word on who runs the network. The latest [`Charter::edition`] is in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Charter {
    /// How often the network has been recovered from the loss of its TTPs.
    pub era: u32,
    pub serial: u64,
    /// The charter that it was made from.
    pub succeeds: Edition,
    pub ttps: Vec<TtpKey>,
    /// Former TTPs, whose signatures stay good. A key in neither list is withdrawn.
    pub removed: Vec<TtpKey>,
    /// The keys that may give orders to a TTP, so that the root can stay offline.
    pub operators: Vec<UserId>,
    /// The key under which nodes seal their storage keys.
    pub approval: ApprovalPublic,
    pub timers: Timers,
}

impl Charter {
    pub fn edition(&self) -> Edition {
        (self.era, self.serial)
    }

    /// Whether this charter begins a recovery that did not know of `other`, and so of its TTPs.
    pub fn overlooks(&self, other: &Self) -> bool {
        self.era > other.era && self.succeeds.0 == other.era && self.succeeds < other.edition()
    }

    /// Whether what `ttp` signed counts.
    pub fn honours(&self, ttp: TtpKey) -> bool {
        self.ttps.contains(&ttp) || self.removed.contains(&ttp)
    }
}

/// A charter's era and serial, which order charters.
pub type Edition = (u32, u64);

impl Signable for Charter {
    const DOMAIN: &'static str = "shardkeep 1 charter";
}

impl Signed<Charter> {
    pub fn check(self, network: NetworkId) -> Result<Network, Invalid> {
        let charter = self.verify()?;
        if charter.signer::<NetworkId>() != network {
            return Err(Invalid::Signer("this network's root"));
        }
        Ok(Network {
            id: network,
            charter,
        })
    }
}

/// A charter that the root of this network signed.
#[derive(Clone, Debug)]
pub struct Network {
    pub id: NetworkId,
    pub charter: Verified<Charter>,
}

impl Network {
    /// Checks that one of this network's TTPs signed `signed`.
    pub fn endorsed<T: Signable>(&self, signed: Signed<T>) -> Result<Verified<T>, Invalid> {
        let verified = signed.verify()?;
        if !self.charter.honours(verified.signer()) {
            return Err(Invalid::Signer("a TTP of this network"));
        }
        Ok(verified)
    }
}

/// The secret behind the root's recovery phrase.
pub struct Root(pub Secret);

impl Root {
    pub fn signing(&self) -> SigningKey {
        SigningKey::from_seed(self.0.derive("shardkeep 1 root signing", b"").expose())
    }

    /// The seed of the approval key. TTPs get a copy; the root can always derive it again.
    pub fn approval_seed(&self) -> Secret {
        self.0.derive("shardkeep 1 approval", b"")
    }

    pub fn charter(
        &self,
        serial: u64,
        ttps: Vec<TtpKey>,
        operators: Vec<UserId>,
        timers: Timers,
    ) -> Signed<Charter> {
        let approval = ApprovalKey::from_seed(self.approval_seed().expose()).public();
        self.signing().sign(&Charter {
            era: 0,
            serial,
            succeeds: Edition::default(),
            ttps,
            removed: vec![],
            operators,
            approval,
            timers,
        })
    }
}
