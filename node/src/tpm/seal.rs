//! Sealing the storage key under `PolicyAuthorize`, and opening it with an approval.
//!
//! The key crosses the bus only inside salted, encrypted sessions. The TPM alone decides whether
//! it opens; the comparisons made here only choose the error message.

use serde::{Deserialize, Serialize};
use shardkeep_protocol::attest::{Approval, ApprovalPublic, Bank};
use tss_esapi::Context;
use tss_esapi::attributes::SessionAttributes;
use tss_esapi::constants::SessionType;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Response;
use tss_esapi::handles::{KeyHandle, SessionHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm::Sha256;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::{AuthSession, PolicySession};
use tss_esapi::structures::{
    Digest, EccSignature, Name, Public, Signature, SymmetricDefinition, VerifiedTicket,
};
use tss_esapi::traits::{Marshall, UnMarshall};
use zeroize::Zeroizing;

use super::connection::{UNEXPECTED, pcr_list, primary};
use super::error::{LOAD_DAMAGED, TpmError, failed, is_bad_parameter, response};
use super::{PCR_ATTEMPTS, Tpm, templates};

const VERSION: u8 = 1;

/// A key that only one TPM can open. It is safe to keep on an untrusted disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedKey {
    version: u8,
    /// The name of the storage root that it was sealed under.
    #[serde(with = "serde_bytes")]
    parent: Vec<u8>,
    #[serde(with = "serde_bytes")]
    public: Vec<u8>,
    #[serde(with = "serde_bytes")]
    private: Vec<u8>,
}

pub fn seal(
    context: &mut Context,
    approver: &ApprovalPublic,
    key: &[u8; 32],
) -> Result<SealedKey, TpmError> {
    let (root, parent) = storage_root(context)?;
    let mut create = || {
        let template = templates::sealed_data(approver.seal_policy())?;
        let data = key.as_slice().try_into()?;
        let session = salted_session(context, root, SessionType::Hmac)?;
        let object = context.execute_with_session(Some(session), |context| {
            context.create(root, template, None, Some(data), None, None)
        })?;
        Ok((object.out_public.marshall()?, object.out_private.to_vec()))
    };
    let (public, private) = create().map_err(failed("seal the storage key"))?;
    Ok(SealedKey {
        version: VERSION,
        parent,
        public,
        private,
    })
}

pub fn unseal(
    context: &mut Context,
    sealed: &SealedKey,
    approver: &ApprovalPublic,
    approval: &Approval,
) -> Result<Zeroizing<[u8; 32]>, TpmError> {
    let (root, object) = load(context, sealed, Some(approver))?;
    for _ in 0..PCR_ATTEMPTS {
        match Approved::check(context, approver, approval)?.open(context, root, object) {
            // Any PCR counts, even one outside the policy, and IMA extends one all day.
            Err(error) if error.response() == Some(Response::PcrChanged) => {}
            result => return result,
        }
    }
    Err(TpmError::PcrsKeptMoving)
}

impl Tpm {
    /// Checks that this TPM sealed `sealed`, and for `approver` if one is given. It stays sealed.
    pub(crate) async fn check_sealed(
        &self,
        sealed: SealedKey,
        approver: Option<ApprovalPublic>,
    ) -> Result<(), TpmError> {
        self.run(move |context, _| load(context, &sealed, approver.as_ref()).map(drop))
            .await
    }
}

/// The storage root, and the sealed object under it. A store may be discarded on the word that its
/// key is damaged or another TPM's, so no passing or unknown fault is ever called that.
fn load(
    context: &mut Context,
    sealed: &SealedKey,
    approver: Option<&ApprovalPublic>,
) -> Result<(KeyHandle, KeyHandle), TpmError> {
    if sealed.version != VERSION {
        return Err(TpmError::SealVersion(sealed.version));
    }
    let (damaged, undecided) = (failed(LOAD_DAMAGED), failed("load the sealed storage key"));
    let public = Public::unmarshall(&sealed.public).map_err(damaged)?;
    let private = sealed.private.clone().try_into().map_err(damaged)?;
    let policy = public.auth_policy().clone();
    let (root, parent) = storage_root(context)?;
    let loaded = context.execute_with_session(Some(AuthSession::Password), |context| {
        context.load(root, private, public)
    });
    let refusal = match loaded {
        Ok(_) if approver.is_some_and(|key| policy.value() != key.seal_policy()) => {
            return Err(TpmError::OtherApprover);
        }
        Ok(object) => return Ok((root, object)),
        Err(error) if is_bad_parameter(error) && response(error).is_some() => error,
        Err(error) => return Err(undecided(error)),
    };
    // Without a resource manager, another program may have put its own key in the root's slot.
    let (_, name, _) = context.read_public(root).map_err(undecided)?;
    Err(match (name.value() == parent, parent == sealed.parent) {
        (false, _) => undecided(refusal),
        (true, true) => damaged(refusal),
        (true, false) => TpmError::OtherTpm,
    })
}

/// An approval whose signature the TPM has checked.
struct Approved<'a> {
    approval: &'a Approval,
    signer: Name,
    ticket: VerifiedTicket,
}

impl<'a> Approved<'a> {
    fn check(
        context: &mut Context,
        approver: &ApprovalPublic,
        approval: &'a Approval,
    ) -> Result<Self, TpmError> {
        let (r, s) = approval
            .signature
            .split_at_checked(32)
            .ok_or(TpmError::ForgedApproval)?;
        let digest = Bank::Sha256.hash(&[&approval.policy, Approval::POLICY_REF]);
        let mut verify = || {
            let signature =
                Signature::EcDsa(EccSignature::create(Sha256, r.try_into()?, s.try_into()?)?);
            // Under the null hierarchy the TPM would issue a ticket that authorises nothing.
            let key = context.load_external_public(
                Public::unmarshall(&approver.public_area())?,
                Hierarchy::Owner,
            )?;
            let signer = context.tr_get_name(key.into())?;
            let ticket = context.verify_signature(key, digest.as_slice().try_into()?, signature)?;
            context.flush_context(key.into())?;
            Ok(Approved {
                approval,
                signer,
                ticket,
            })
        };
        verify()
            .map_err(failed("check the approval"))
            .map_err(|error| match error.response() {
                Some(Response::Signature) => TpmError::ForgedApproval,
                _ => error,
            })
    }

    fn open(
        self,
        context: &mut Context,
        root: KeyHandle,
        object: KeyHandle,
    ) -> Result<Zeroizing<[u8; 32]>, TpmError> {
        let failed = failed("unseal the storage key");
        let session = salted_session(context, root, SessionType::Policy).map_err(failed)?;
        let data = self.satisfy(context, session).and_then(|()| {
            context
                .execute_with_session(Some(session), |context| context.unseal(object.into()))
                .map_err(failed)
        });
        context
            .flush_context(SessionHandle::from(session).into())
            .map_err(failed)?;
        let key = data?.value().try_into().map_err(|_| failed(UNEXPECTED))?;
        Ok(Zeroizing::new(key))
    }

    fn satisfy(self, context: &mut Context, session: AuthSession) -> Result<(), TpmError> {
        let Approval {
            bank, pcrs, policy, ..
        } = self.approval;
        let run = || {
            let session = PolicySession::try_from(session)?;
            context.policy_pcr(session, Digest::default(), pcr_list([(bank, pcrs)])?)?;
            let (policy, reference) = (
                policy.as_slice().try_into()?,
                Approval::POLICY_REF.try_into()?,
            );
            context.policy_authorize(session, policy, reference, &self.signer, self.ticket)
        };
        run()
            .map_err(failed("apply the approval"))
            .map_err(|error| match error.response() {
                Some(Response::Value) => TpmError::StateNotApproved,
                _ => error,
            })
    }
}

fn storage_root(context: &mut Context) -> Result<(KeyHandle, Vec<u8>), TpmError> {
    let mut derive = || {
        let (root, _) = primary(context, Hierarchy::Owner, templates::storage_root()?)?;
        Ok((root, context.tr_get_name(root.into())?.value().to_vec()))
    };
    derive().map_err(failed("make its storage root key"))
}

/// A session whose key an eavesdropper on the bus cannot compute. An HMAC session hides the
/// secret going in, and a policy session the secret coming out.
fn salted_session(
    context: &mut Context,
    salt: KeyHandle,
    kind: SessionType,
) -> tss_esapi::Result<AuthSession> {
    let session = context
        .start_auth_session(
            Some(salt),
            None,
            None,
            kind,
            SymmetricDefinition::AES_128_CFB,
            Sha256,
        )?
        .ok_or(UNEXPECTED)?;
    let (attributes, mask) = SessionAttributes::builder()
        .with_continue_session(true)
        .with_decrypt(kind == SessionType::Hmac)
        .with_encrypt(true)
        .build();
    context.tr_sess_set_attributes(session, attributes, mask)?;
    Ok(session)
}
