//! The files with which a network begins, or begins again: the root's key, an operator's, and one
//! folder for each TTP.

use std::{fs, path::Path};

use libp2p::Multiaddr;

use crate::{
    attest::ApprovalKey,
    cipher::Secret,
    codec,
    file::{self, At, FileError},
    id::{NetworkId, TtpKey, UserId},
    limits::MAX_TTPS,
    network::{Charter, Network, NetworkFile, Root, Timers},
    signed::{Invalid, Signed, SigningKey},
    user::UserKeys,
    wire::added::appliance::TtpSecrets,
};

pub const NETWORK_FILE: &str = "network.toml";
pub const ROOT_KEY: &str = "root.key";
pub const OPERATOR_KEY: &str = "operator.key";
const TTP_KEY: &str = "ttp.key";
const APPROVAL_KEY: &str = "approval.key";
const CHARTER: &str = "charter";

/// The folder that goes to the machine of a TTP. They are numbered from 1.
pub fn ttp_folder(number: usize) -> String {
    format!("ttp{number}")
}

/// Makes a new network with `ttps` TTPs in `folder`, which must not hold one already.
pub fn found(
    folder: &Path,
    bootstrap: Vec<Multiaddr>,
    mdns: bool,
    timers: Timers,
    ttps: usize,
) -> Result<NetworkFile, FileError> {
    let root = Root(Secret::random());
    let network = NetworkFile {
        version: NetworkFile::VERSION,
        root: root.signing().public(),
        bootstrap,
        mdns,
    };
    check_unused(folder, &[ROOT_KEY])?;
    let charter = |ttps, operator| root.charter(1, ttps, vec![operator], timers);
    lay_out(folder, &root, &network, ttps, charter)?;
    file::create_secret(&folder.join(ROOT_KEY), "root key", &root.0)?;
    Ok(network)
}

/// Makes new TTPs and a new operator in `folder`, for a network whose last charter was `last`.
/// Returns the charter that hands the network to them.
pub fn refound(
    folder: &Path,
    root: &Root,
    network: &NetworkFile,
    last: &Charter,
    ttps: usize,
) -> Result<Signed<Charter>, FileError> {
    lay_out(folder, root, network, ttps, |ttps, operator| {
        root.signing().sign(&Charter {
            era: last.era + 1,
            serial: last.serial + 1,
            succeeds: last.edition(),
            ttps,
            removed: [&last.removed[..], &last.ttps].concat(),
            operators: vec![operator],
            ..last.clone()
        })
    })
}

fn check_unused(folder: &Path, names: &[&str]) -> Result<(), FileError> {
    let mut paths = names.iter().map(|name| folder.join(name));
    match paths.find(|path| path.exists()) {
        Some(taken) => Err(FileError::invalid(
            &taken,
            "it exists; new keys need a folder of their own",
        )),
        None => Ok(()),
    }
}

fn lay_out(
    folder: &Path,
    root: &Root,
    network: &NetworkFile,
    ttps: usize,
    sign: impl FnOnce(Vec<TtpKey>, UserId) -> Signed<Charter>,
) -> Result<Signed<Charter>, FileError> {
    if !(1..=MAX_TTPS).contains(&ttps) {
        let why = format!("a network has 1 to {MAX_TTPS} TTPs");
        return Err(FileError::invalid(folder, why));
    }
    check_unused(folder, &[NETWORK_FILE, OPERATOR_KEY])?;
    (1..=ttps).try_for_each(|number| check_unused(folder, &[&ttp_folder(number)]))?;
    let (operator, ttps): (_, Vec<_>) = (
        UserKeys::new(Secret::random()),
        (0..ttps).map(|_| NewTtp::random()).collect(),
    );
    let charter = sign(ttps.iter().map(NewTtp::key).collect(), operator.id());
    for (number, ttp) in (1..).zip(&ttps) {
        ttp.save(&folder.join(ttp_folder(number)), root, &charter)?;
    }
    file::create_secret(&folder.join(OPERATOR_KEY), "operator key", &operator.seed)?;
    network.save(&folder.join(NETWORK_FILE))?;
    Ok(charter)
}

/// The key of a TTP that has no folder yet.
pub struct NewTtp(Secret);

impl NewTtp {
    pub fn random() -> Self {
        Self(Secret::random())
    }

    pub fn key(&self) -> TtpKey {
        SigningKey::from_seed(self.0.expose()).public()
    }

    pub fn save(
        &self,
        folder: &Path,
        root: &Root,
        charter: &Signed<Charter>,
    ) -> Result<(), FileError> {
        file::create_private_folder(folder)?;
        file::create_secret(&folder.join(TTP_KEY), "TTP key", &self.0)?;
        let approval = root.approval_seed();
        file::create_secret(&folder.join(APPROVAL_KEY), "approval key", &approval)?;
        file::replace(&folder.join(CHARTER), &codec::encode(charter), 0o644)
    }
}

/// What a TTP's folder holds.
pub struct TtpKeys {
    pub signing: SigningKey,
    pub approval: ApprovalKey,
    pub network: Network,
}

impl TtpKeys {
    /// A secret that only this TTP has, for what it keeps on disk.
    pub fn disk_key(&self) -> Secret {
        Secret::new(*self.signing.seed()).derive("shardkeep 1 TTP disk", b"")
    }

    pub fn check(secrets: &TtpSecrets, network: NetworkId) -> Result<Self, UnfitKeys> {
        let signing = SigningKey::from_seed(secrets.signing.expose());
        let approval = ApprovalKey::from_seed(secrets.approval.expose());
        let network = (secrets.charter.clone().check(network)).map_err(UnfitKeys::Charter)?;
        if !network.charter.ttps.contains(&signing.public())
            || network.charter.approval != approval.public()
        {
            return Err(UnfitKeys::NotNamed);
        }
        Ok(Self {
            signing,
            approval,
            network,
        })
    }

    pub fn load(folder: &Path, network: NetworkId) -> Result<Self, FileError> {
        let keys = Self::check(&read_ttp_secrets(folder)?, network);
        keys.map_err(|why| match why {
            UnfitKeys::Charter(why) => FileError::invalid(&folder.join(CHARTER), why),
            why => FileError::invalid(folder, why),
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UnfitKeys {
    #[error("its charter is not this network's: {0}")]
    Charter(Invalid),
    #[error("its keys are not the ones that the charter names")]
    NotNamed,
}

/// Reads a TTP's folder, and checks nothing.
pub fn read_ttp_secrets(folder: &Path) -> Result<TtpSecrets, FileError> {
    let path = folder.join(CHARTER);
    Ok(TtpSecrets {
        signing: file::read_secret(&folder.join(TTP_KEY))?,
        approval: file::read_secret(&folder.join(APPROVAL_KEY))?,
        charter: codec::decode(&fs::read(&path).at(&path)?)
            .map_err(|why| FileError::invalid(&path, Invalid::from(why)))?,
    })
}
