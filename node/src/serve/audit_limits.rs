//! What keeps audits from being downloads: each salt serves one proof, and a user who may not read
//! gets a limited number of samples.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use shardkeep_protocol::{
    audit::{SAMPLES, proof},
    id::{Digest, Nonce, VaultId},
    limits::TRANSFER_DEADLINE,
    wire::Denial,
};

/// For each slot, an auditor has this many full audits in hand, and earns one more each `REFILL`.
const BURST: u32 = 64;
const REFILL: Duration = Duration::from_secs(60);
/// The audits of one vault that one auditor can have under way.
const MAX_PLEDGES: usize = 16;
const MAX_ACCOUNTS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Account {
    pub vault: VaultId,
    pub auditor: [u8; 32],
}

struct Balance {
    salts: VecDeque<Nonce>,
    /// When all that it has used will have been earned back.
    even_at: Instant,
    used: Instant,
}

#[derive(Default)]
pub(super) struct AuditLimits(HashMap<Account, Balance>);

impl AuditLimits {
    fn of(&mut self, account: Account, now: Instant) -> Result<&mut Balance, Denial> {
        if self.0.len() >= MAX_ACCOUNTS && !self.0.contains_key(&account) {
            (self.0).retain(|_, old| old.even_at > now || old.used + TRANSFER_DEADLINE > now);
            if self.0.len() >= MAX_ACCOUNTS {
                return Err(Denial::Busy);
            }
        }
        let balance = self.0.entry(account).or_insert(Balance {
            salts: VecDeque::new(),
            even_at: now,
            used: now,
        });
        balance.used = now;
        Ok(balance)
    }

    pub fn pledge(&mut self, account: Account, now: Instant) -> Result<Digest, Denial> {
        let (salts, salt) = (&mut self.of(account, now)?.salts, Nonce::random());
        salts.truncate(MAX_PLEDGES - 1);
        salts.push_front(salt);
        Ok(proof::pledge(salt))
    }

    /// The salt behind `pledge`, once.
    pub fn redeem(&mut self, account: Account, pledge: Digest) -> Result<Nonce, Denial> {
        let salt = self.0.get_mut(&account).and_then(|Balance { salts, .. }| {
            salts.remove(salts.iter().position(|s| proof::pledge(*s) == pledge)?)
        });
        salt.ok_or(Denial::Rejected("the pledge is unknown or spent".into()))
    }

    /// Charges `samples` to an auditor of a vault in which this node has `slots`.
    pub fn charge(
        &mut self,
        account: Account,
        samples: usize,
        slots: usize,
        now: Instant,
    ) -> Result<(), Denial> {
        let balance = self.of(account, now)?;
        let cost = REFILL * samples as u32 / (SAMPLES * slots.max(1)) as u32;
        let even_at = balance.even_at.max(now) + cost;
        if even_at > now + REFILL * BURST {
            return Err(Denial::Rationed);
        }
        balance.even_at = even_at;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn auditor_gets_a_burst_and_then_one_audit_a_minute() {
        let (mut limits, start) = (AuditLimits::default(), Instant::now());
        let mut audits = |auditor, now| {
            let account = Account {
                vault: VaultId::default(),
                auditor: [auditor; 32],
            };
            let granted = |_: &u32| limits.charge(account, SAMPLES, 1, now).is_ok();
            (0..1000).filter(granted).count()
        };
        assert_eq!(audits(1, start), 64);
        assert_eq!(audits(1, start + 3 * REFILL), 3);
        assert_eq!(audits(2, start + 3 * REFILL), 64);
        assert_eq!(audits(1, start + 1000 * REFILL), 64);
    }
}
