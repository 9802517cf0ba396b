//! Clients, and authenticating them (RFC 6749 §2.3).

use subtle::{Choice, ConstantTimeEq};

use super::{Digest, Directory, Exchange, Identities, Principal, SecretlessAuth, digest};
use crate::{
    Platform,
    error::{Code, Error, Reason},
    request::{Request, grant},
};

/// The clients of the ACL, or of one policy. A token belongs to the realm that issued it.
#[derive(Default)]
pub struct Realm {
    /// `None` for the ACL.
    pub policy: Option<String>,
    pub clients: Directory<Client>,
    pub(crate) identities: Identities,
    /// Whether any client can authenticate by a certificate or an assertion.
    pub has_other_proofs: bool,
}

pub struct Client {
    pub principal: Principal,
    pub credential: Credential,
    /// The grant types that the client may use. `None` allows all that the endpoint offers.
    pub grants: Option<Vec<String>>,
    /// Whether the client may introspect and revoke the tokens of the realm's other clients.
    pub can_introspect: bool,
    /// Whether the client may call a `revoke_all` endpoint.
    pub can_revoke_all: bool,
    /// The index of the client's layer among the realm's distinct client layers. Clients with equal
    /// settings share a layer.
    pub layer: Option<usize>,
    pub(crate) secretless: Option<Box<SecretlessAuth>>,
    pub exchange: Option<Box<Exchange>>,
}

pub enum Credential {
    /// A public client, which has no secret (RFC 6749 §2.1).
    Public,
    /// The digests of the client's secrets, any of which is accepted. If there are none, the client
    /// must authenticate by a certificate or an assertion, or at an upstream.
    Secrets(Vec<Digest>),
}

impl Realm {
    /// Authenticates a client by its secret alone. A public client must send no secret.
    pub fn authenticate(
        &self,
        request: &Request,
        platform: &dyn Platform,
    ) -> Result<&Client, Error> {
        let client = self.identify(request)?;
        // An unknown client costs the same hashing and comparing as a known one.
        let decoy = [Digest::default()];
        let known = match client.map(|client| &client.credential) {
            Some(Credential::Secrets(known)) if !known.is_empty() => known.as_slice(),
            _ => &decoy,
        };
        let mut matched = Choice::from(0);
        for given in request.client_secrets().map(|secret| digest(secret.as_bytes())) {
            matched = known.iter().fold(matched, |matched, known| matched | known.ct_eq(&given));
        }
        let client = client.ok_or_else(|| Client::refused(Reason::UnknownClient))?;
        let is_proven = match client.credential {
            Credential::Public => !request.has_secret(),
            Credential::Secrets(_) => matched.into(),
        };
        Reason::WrongSecret.unless(is_proven).map_err(Client::refused)?;
        client.principal.check_allowed(platform).map_err(Client::refused)?;
        Ok(client)
    }

    /// The listed client that a request names, without checking its secret.
    pub fn identify(&self, request: &Request) -> Result<Option<&Client>, Error> {
        let mut listed = request.client_ids().filter_map(|id| self.clients.get(id));
        match (listed.next(), listed.next()) {
            (client, None) => Ok(client),
            // The id in Basic authentication has two readings, such as `a+b` and `a b`, and both
            // are listed clients. The caller can choose between them with `client_id`.
            _ => Err(Client::refusal()),
        }
    }
}

impl Client {
    /// The same error for every cause, so that the caller cannot tell which clients exist.
    pub fn refusal() -> Error {
        Code::InvalidClient.because("client authentication failed")
    }

    /// [`Self::refusal`], with a reason for the operator.
    pub(crate) fn refused(reason: Reason) -> Error {
        Self::refusal().with_reason(reason)
    }

    pub fn is_public(&self) -> bool {
        matches!(self.credential, Credential::Public)
    }

    pub fn may_use(&self, grant: &str) -> bool {
        // RFC 6749 §4.4: client_credentials is for confidential clients only.
        !(self.is_public() && grant == grant::CLIENT_CREDENTIALS)
            && self.grants.as_ref().is_none_or(|grants| grants.iter().any(|own| own == grant))
    }

    pub fn require_grant(&self, grant: &str) -> Result<(), Error> {
        if self.may_use(grant) {
            return Ok(());
        }
        Err(Code::UnauthorizedClient.because("this client may not use this grant type"))
    }
}
