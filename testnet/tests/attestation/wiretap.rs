//! Sits on the bus between a node and its TPM: records the traffic, and acts between commands.

use std::sync::{Arc, Mutex};

use shardkeep_testnet::tpm_proxy::{TpmProxy, code};

use crate::rig::Rig;

pub const CC_CREATE_PRIMARY: u32 = 0x131;
pub const CC_QUOTE: u32 = 0x158;
pub const CC_UNSEAL: u32 = 0x15e;

pub struct Wiretap {
    _proxy: TpmProxy,
    /// Each command, followed by its response.
    messages: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Wiretap {
    /// Restarts the rig's node behind a tap, which calls `before` with each command's code.
    pub fn install(rig: &mut Rig, mut before: impl FnMut(u32) + Send + 'static) -> Wiretap {
        let messages = Arc::<Mutex<Vec<_>>>::default();
        let (swtpm, record) = (rig.swtpm.clone(), messages.clone());
        let proxy = TpmProxy::start(move |command| {
            before(code(command));
            let response = swtpm.send(command)?;
            record
                .lock()
                .unwrap()
                .extend([command.to_vec(), response.clone()]);
            Ok(response)
        });
        let proxy = proxy.unwrap();
        rig.configure(|config| config.tcti = proxy.tcti());
        Wiretap {
            _proxy: proxy,
            messages,
        }
    }

    pub fn traffic(&self) -> Vec<u8> {
        self.messages.lock().unwrap().concat()
    }

    pub fn count(&self, wanted: u32) -> usize {
        let messages = self.messages.lock().unwrap();
        messages
            .iter()
            .step_by(2)
            .filter(|command| code(command) == wanted)
            .count()
    }
}
