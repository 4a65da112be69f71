//! Blaming the right clock when certificates seem not to be valid.

use shardkeep_protocol::{
    membership::NotMember,
    net::{
        CallError, Faults,
        clocks::{Machine, SkewedClock},
    },
    wire::Denial,
};

use super::Holders;

/// Whether `skew` is a clock by which certificates are issued or checked here.
pub(crate) fn concerns_certificates(skew: &SkewedClock) -> bool {
    !matches!(skew.machine, Machine::Node(_))
}

impl Holders {
    /// Why certificates among `faults` are not valid, if some are not. Alone, each can only blame
    /// this machine's clock, so their texts are replaced.
    pub(super) async fn explain_certificates(&self, faults: &mut Faults) -> Option<String> {
        let is_untimely = |fault: &CallError| {
            matches!(
                fault,
                CallError::NotMember(NotMember::Skew(_) | NotMember::Expired(_))
            )
        };
        if !faults.0.values().any(is_untimely) {
            return None;
        }
        let skewed = self.session().skewed_clocks().await;
        let Some(skew) = skewed.into_iter().find(concerns_certificates) else {
            return Some("only a leading TTP renews certificates; see `shardkeep status`".into());
        };
        for fault in faults.0.values_mut().filter(|fault| is_untimely(fault)) {
            *fault = Denial::Rejected("its certificate is not valid until then".into()).into();
        }
        Some(skew.to_string())
    }
}
