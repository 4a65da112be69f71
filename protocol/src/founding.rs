//! The files with which a network begins: the root's key, an operator's, and one folder for each TTP.

use std::{fs, path::Path};

use libp2p::Multiaddr;

use crate::{
    attest::ApprovalKey,
    cipher::Secret,
    codec,
    file::{self, At, FileError},
    id::NetworkId,
    network::{Charter, Network, NetworkFile, Root, Timers},
    signed::{Signed, SigningKey},
    user::UserKeys,
};

pub const NETWORK_FILE: &str = "network.toml";
pub const ROOT_KEY: &str = "root.key";
pub const OPERATOR_KEY: &str = "operator.key";
/// The folder that goes to the TTP's machine.
pub const TTP_FOLDER: &str = "ttp";
const TTP_KEY: &str = "ttp.key";
const APPROVAL_KEY: &str = "approval.key";
const CHARTER: &str = "charter";

/// Makes a new network in `folder`, which must not hold one already.
pub fn found(
    folder: &Path,
    bootstrap: Vec<Multiaddr>,
    mdns: bool,
    timers: Timers,
) -> Result<NetworkFile, FileError> {
    let (root, operator, ttp) = (Root(Secret::random()), Secret::random(), Secret::random());
    let office = folder.join(TTP_FOLDER);
    for taken in [NETWORK_FILE, ROOT_KEY, OPERATOR_KEY, TTP_FOLDER].map(|name| folder.join(name)) {
        if taken.exists() {
            return Err(FileError::invalid(
                &taken,
                "it exists; a new network needs a folder of its own",
            ));
        }
    }
    file::create_private_folder(&office)?;
    file::create_secret(&folder.join(ROOT_KEY), "root key", &root.0)?;
    file::create_secret(&folder.join(OPERATOR_KEY), "operator key", &operator)?;
    file::create_secret(&office.join(TTP_KEY), "TTP key", &ttp)?;
    file::create_secret(
        &office.join(APPROVAL_KEY),
        "approval key",
        &root.approval_seed(),
    )?;
    let ttps = vec![SigningKey::from_seed(ttp.expose()).public()];
    let charter = root.charter(1, ttps, vec![UserKeys::new(operator).id()], timers);
    file::replace(&office.join(CHARTER), &codec::encode(&charter), 0o644)?;
    let network = NetworkFile {
        version: NetworkFile::VERSION,
        root: root.signing().public(),
        bootstrap,
        mdns,
    };
    network.save(&folder.join(NETWORK_FILE))?;
    Ok(network)
}

/// What a TTP's folder holds.
pub struct TtpKeys {
    pub signing: SigningKey,
    pub approval: ApprovalKey,
    pub network: Network,
}

impl TtpKeys {
    pub fn load(folder: &Path, network: NetworkId) -> Result<Self, FileError> {
        let signing = SigningKey::from_seed(file::read_secret(&folder.join(TTP_KEY))?.expose());
        let approval =
            ApprovalKey::from_seed(file::read_secret(&folder.join(APPROVAL_KEY))?.expose());
        let path = folder.join(CHARTER);
        let network = codec::decode::<Signed<Charter>>(&fs::read(&path).at(&path)?)
            .map_err(Into::into)
            .and_then(|charter| charter.check(network))
            .map_err(|why| FileError::invalid(&path, why))?;
        if !network.charter.ttps.contains(&signing.public())
            || network.charter.approval != approval.public()
        {
            return Err(FileError::invalid(
                folder,
                "its keys are not the ones that the charter names",
            ));
        }
        Ok(Self {
            signing,
            approval,
            network,
        })
    }
}
