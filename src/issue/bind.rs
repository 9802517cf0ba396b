//! Decides what the tokens of one response are bound to, and checks the request's proof of that.

use std::cell::OnceCell;

use super::mint::Subject;
use crate::{
    binding::{self, Binding, Proof, invalid_proof},
    context::Context,
    error::{Error, Reason},
    keys::Confirmation,
    principal::Client,
};

/// Call this only once the credentials have been checked, so that a stranger can neither have
/// signatures verified nor fill the memory of used proofs. `earlier` is what the refreshed or
/// exchanged token is bound to. The new tokens are bound in those ways too.
pub fn confirmation(
    context: Context,
    client: &Client,
    subject: Subject,
    binding: Binding,
    earlier: &Confirmation,
) -> Result<Confirmation, Error> {
    let Context { endpoint, request, platform, .. } = context;
    let mut confirmation = Confirmation::default();
    if binding == Binding::Certificate || earlier.certificate.is_some() {
        let missing = || {
            Error::invalid_request("a client certificate is needed, to bind the token to")
                .with_reason(Reason::NoProof)
        };
        confirmation.certificate =
            Some(binding::certificate_thumbprint(platform).ok_or_else(missing)?);
    }
    let is_offered = binding == Binding::Offered && request.proof_headers.is_some();
    if binding == Binding::Dpop || is_offered || earlier.key.is_some() {
        let headers =
            request.proof_headers.as_ref().ok_or_else(|| invalid_proof(Reason::NoProof))?;
        let proof =
            Proof::read(headers, &endpoint.public_urls, platform.now()).map_err(invalid_proof)?;
        let (Subject::Client(name) | Subject::User(name, _)) = subject;
        let caller =
            binding::caller(endpoint.realm.policy.as_deref(), &client.principal.name, name);
        proof
            .verify_once(&OnceCell::new(), &caller, platform)
            .map_err(|it| it.into_error(invalid_proof))?;
        confirmation.key = Some(proof.thumbprint);
    }
    Ok(confirmation)
}

/// Checks that the request has proven the very key and certificate of an earlier token.
pub fn require_same(earlier: &Confirmation, proven: &Confirmation) -> Result<(), Reason> {
    let pairs = [(&earlier.key, &proven.key), (&earlier.certificate, &proven.certificate)];
    Reason::WrongBinding.unless(pairs.iter().all(|(old, new)| old.is_none() || old == new))
}
