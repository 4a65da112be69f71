//! A booted machine and a TTP that trusts it, both cleaned away when the test ends.

use std::sync::{Arc, Mutex, Weak};

use shardkeep_node::tpm::{Tpm, TpmConfig};
use shardkeep_protocol::attest::{
    self, Admitted, Bank, Binding, Challenge, Evidence, Identity, Pending, Profile, Refusal, Trust,
};
use shardkeep_protocol::id::{NetworkId, PeerKey};
use shardkeep_protocol::time::Timestamp;
use shardkeep_testnet::{firmware::Firmware, swtpm::Swtpm, vendor::Vendor};
use tempfile::TempDir;
use tss_esapi::Context;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::Public;

pub const BINDING: Binding = Binding {
    network: NetworkId::from_bytes([1; 32]),
    peer: PeerKey::from_bytes([2; 32]),
};

/// A CA takes a second to make, so tests that overlap share one.
fn shared_vendor() -> Arc<(Vendor, TempDir)> {
    static SHARED: Mutex<Weak<(Vendor, TempDir)>> = Mutex::new(Weak::new());
    let mut shared = SHARED.lock().unwrap();
    shared.upgrade().unwrap_or_else(|| {
        let dir = TempDir::new().unwrap();
        let vendor = Arc::new((Vendor::open(dir.path()).unwrap(), dir));
        *shared = Arc::downgrade(&vendor);
        vendor
    })
}

pub struct Rig {
    pub swtpm: Swtpm,
    pub firmware: Firmware,
    pub tpm: Tpm,
    pub trust: Trust,
    pub profiles: Vec<Profile>,
    pub dir: TempDir,
    _vendor: Arc<(Vendor, TempDir)>,
}

impl Rig {
    pub fn new() -> Rig {
        Rig::with_banks(&[Bank::Sha256], &[Bank::Sha256])
    }

    pub fn with_banks(active: &[Bank], extended: &[Bank]) -> Rig {
        let vendor = shared_vendor();
        // swtpm's options cannot hold a comma, but a testnet's folder can.
        let dir = TempDir::with_prefix("a tpm, é ").unwrap();
        let swtpm = vendor.0.manufacture_with(dir.path(), active).unwrap();
        let firmware = Firmware {
            banks: extended.to_vec(),
            ..Firmware::default()
        };
        firmware.boot(&swtpm).unwrap();
        Rig {
            tpm: Tpm::open(&swtpm.config().unwrap()).unwrap(),
            trust: Trust::load_roots(&vendor.0.roots()).unwrap(),
            profiles: vec![firmware.profile().unwrap()],
            swtpm,
            firmware,
            dir,
            _vendor: vendor,
        }
    }

    /// Restarts the node's program with a changed configuration.
    pub fn configure(&mut self, change: impl FnOnce(&mut TpmConfig)) {
        let mut config = self.swtpm.config().unwrap();
        change(&mut config);
        self.tpm = Tpm::open(&config).unwrap();
    }

    pub fn reboot(&mut self) {
        self.firmware.boot(&self.swtpm).unwrap();
        self.configure(|_| ());
    }

    pub async fn identity(&self) -> Identity {
        self.tpm.identity().await.unwrap()
    }

    pub fn challenge(&self, identity: &Identity) -> Result<(Pending, Challenge), Refusal> {
        attest::challenge(
            identity,
            &self.trust,
            &self.profiles,
            BINDING,
            false,
            Timestamp::now(),
        )
    }

    /// Why `identity` gets no challenge.
    pub fn turned_away(&self, identity: &Identity) -> Refusal {
        let refusal = self.challenge(identity).err().expect("it was challenged");
        assert!(!refusal.proves_tpm(), "{refusal}");
        refusal
    }

    pub async fn round(&self) -> (Pending, Challenge, Evidence) {
        let (pending, challenge) = self.challenge(&self.identity().await).unwrap();
        let evidence = self.tpm.answer(&challenge, BINDING).await.unwrap();
        (pending, challenge, evidence)
    }

    pub async fn attest(&self) -> Result<Admitted, Refusal> {
        let (pending, _, evidence) = self.round().await;
        pending.verify(&evidence, &self.profiles)
    }

    /// Why honest evidence is refused after `edit`.
    pub async fn refused_after(&self, edit: impl FnOnce(&Challenge, &mut Evidence)) -> Refusal {
        let (pending, challenge, mut evidence) = self.round().await;
        edit(&challenge, &mut evidence);
        pending.verify(&evidence, &self.profiles).unwrap_err()
    }

    /// The TPM as the machine's administrator has it.
    pub fn raw(&self) -> Context {
        Context::new(self.swtpm.config().unwrap().tcti.parse().unwrap()).unwrap()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.swtpm.stop().unwrap();
    }
}

pub fn with_password<T>(
    context: &mut Context,
    command: impl FnOnce(&mut Context) -> tss_esapi::Result<T>,
) -> T {
    context
        .execute_with_session(Some(AuthSession::Password), command)
        .unwrap()
}

pub fn endorsement_primary(context: &mut Context, template: Public) -> (KeyHandle, Public) {
    let key = with_password(context, |context| {
        context.create_primary(Hierarchy::Endorsement, template, None, None, None, None)
    });
    (key.key_handle, key.out_public)
}

pub fn position(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}
