//! Client authentication: by an assertion, a certificate or a secret, whichever the request offers.

use super::Context;
use crate::{
    Error,
    error::Reason,
    platform::{AuditEvent, AuthMethod, PeerCertificate},
    principal::{Client, Guess},
    request::parameters,
};

const NOT_VALIDATED: &str = "a certificate has a client's name, but Envoy has not validated it: it is untrusted, its \
                             TLS session was resumed, or this Envoy cannot tell. If the listener refuses untrusted ones, set listener_validates";

impl<'a> Context<'a> {
    pub(crate) async fn authenticate_client(self) -> Result<&'a Client, Error> {
        let (realm, request) = (&self.endpoint.realm, self.request);
        if !realm.has_other_proofs {
            return self.by_secret();
        }
        let offers_secret = request.client_secrets().any(|secret| !secret.is_empty());

        let (client, by) = match request.get("client_assertion") {
            // The future is boxed, so that its size is not added to requests without an assertion.
            Some(assertion) => Box::pin(self.by_assertion(assertion)).await?,
            None => match if offers_secret { None } else { self.by_certificate()? } {
                Some(client) => (client, AuthMethod::Certificate),
                None => self.by_secret().map(|it| {
                    (it, if it.is_public() { AuthMethod::None } else { AuthMethod::Secret })
                })?,
            },
        };
        // `by_secret` has already checked `is_allowed`; the other methods have not.
        if !matches!(by, AuthMethod::Secret | AuthMethod::None) {
            client.principal.check_allowed(self.platform).map_err(Client::refused)?;
        }
        self.platform.report(AuditEvent::Proved { client: client.principal.name.clone(), by });
        Ok(client)
    }

    /// Starts an attempt at the secret or password of `name`, and fails with 429 if the caller has
    /// no guesses left. Returns `None` if no limit on guessing is configured.
    pub(crate) fn guess(self, kind: &str, name: &str) -> Result<Option<Guess<'a>>, Error> {
        self.config
            .guessing
            .as_ref()
            .map(|limit| limit.admit(kind, name, self.platform))
            .transpose()
    }

    /// The client that the TLS client certificate identifies, if any. The certificate's names count
    /// only if Envoy is known or assumed to have validated it. A pinned SHA-256 digest always
    /// counts, because the handshake alone proves it.
    fn by_certificate(self) -> Result<Option<&'a Client>, Error> {
        let (peer, realm) = (self.platform.peer_certificate(), &self.endpoint.realm);
        let pin = PeerCertificate { sha256: peer.sha256.clone(), ..PeerCertificate::default() };
        let is_validated = match self.config.listener_validates {
            Some(true) => true,
            Some(false) => !peer.is_doubtful && !peer.is_validation_unknown,
            None => !peer.is_doubtful,
        };
        match realm.by_certificate(peer, self.request) {
            Some(_) if !is_validated => {
                let refusal = || Client::refused(Reason::WrongSecret).detail(NOT_VALIDATED);
                realm.by_certificate(pin, self.request).map(Some).ok_or_else(refusal)
            }
            found => Ok(found),
        }
    }

    fn by_secret(self) -> Result<&'a Client, Error> {
        // A request without a secret is not a guess. It comes from a public client, or from a
        // client that waits for a challenge before it sends its secret.
        let is_guess = self.request.has_secret();
        let Some(id) =
            self.request.client_ids().next().filter(|_| is_guess && self.config.guessing.is_some())
        else {
            return self.authenticate();
        };
        let kind = format!("client {}", self.endpoint.realm.policy.as_deref().unwrap_or_default());
        // An id in Basic authentication may or may not be form-encoded. Both readings must share
        // one count of failures, whether or not the client is listed.
        let decoded =
            |text: &str| parameters::decode(text.as_bytes(), true).unwrap_or_default().into_owned();
        let guess = self.guess(&kind, &decoded(&decoded(id)))?;
        self.authenticate().map_err(|refusal| match guess {
            Some(guess) => guess.failed(refusal),
            None => refusal,
        })
    }
}
