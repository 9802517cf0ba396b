//! Reading a token request: its [`Head`] first, then its body.

mod assertion;
mod basic;
mod head;
mod names;
pub(crate) mod parameters;

use std::{borrow::Cow, rc::Rc};

pub(crate) use assertion::{asserted_client, asserted_identity, jwt_payload};
pub use basic::Basic;
pub use head::{Format, Head, Headers, Rules, is_preflight};
pub use parameters::{MAX_PARAMETERS, Parameters};

use crate::{Error, scope::Scope};

/// A parsed token request. On an endpoint that enforces a policy, parsing refuses any request that
/// a server could interpret differently. The type holds secrets, so it has no `Debug`.
pub struct Request {
    /// The body's parameters, and those of the URL that mean something to OAuth2.
    pub parameters: Parameters,
    pub basic: Option<Basic>,
    /// See [`Head::authority_and_path`].
    pub(crate) authority_and_path: Rc<[u8]>,
    /// See [`Head::proof_headers`].
    pub(crate) proof_headers: Option<Rc<Headers>>,
    /// Further candidates for the secret, in case the client escaped it only in part.
    partly_escaped: Vec<String>,
    /// What the URL gives as `resource` or `audience`.
    targets_in_url: Vec<String>,
}

pub mod grant {
    pub const AUTHORIZATION_CODE: &str = "authorization_code";
    pub const CLIENT_CREDENTIALS: &str = "client_credentials";
    pub const PASSWORD: &str = "password";
    pub const REFRESH_TOKEN: &str = "refresh_token";
    pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

    /// Whether `name` is an extension grant (RFC 6749 §4.5).
    pub(crate) fn is_extension(name: &str) -> bool {
        ![AUTHORIZATION_CODE, CLIENT_CREDENTIALS, PASSWORD, REFRESH_TOKEN].contains(&name)
    }
}

impl Request {
    pub fn read(head: &Head, body: &[u8]) -> Result<Self, Error> {
        let mut parameters = match head.format {
            _ if body.is_empty() => Parameters::default(),
            Some(Format::Form { latin1, .. }) => Parameters::from_form(body, latin1)?,
            Some(Format::Json) => Parameters::from_json(body)?,
            None => return Err(head::unreadable_type("")),
        };
        parameters.extend(&head.query)?;
        let request = Self::new(head, parameters);
        if head.is_exact {
            request.parameters.require_unambiguous()?;
            // An extension grant may have parameters of its own that repeat.
            if !request.get("grant_type").is_some_and(grant::is_extension) {
                request.parameters.require_no_repeats()?;
            }
            request.require_one_client()?;
        }
        Ok(request)
    }

    /// The request as far as its headers and URL give it, without the body.
    pub fn of_head(head: &Head) -> Self {
        Self::new(head, head.query.clone())
    }

    fn new(head: &Head, parameters: Parameters) -> Self {
        let in_header = head.basic.as_ref().and_then(|basic| basic.secret.as_written());
        let written = parameters.secret_as_written().or(in_header);
        let targets_in_url = head.unrelated_query.iter().flat_map(Parameters::targets);
        Self {
            partly_escaped: written.map(parameters::partly_escaped).unwrap_or_default(),
            targets_in_url: targets_in_url.map(Cow::into_owned).collect(),
            basic: head.basic.clone(),
            authority_and_path: Rc::clone(&head.authority_and_path),
            proof_headers: head.proof_headers.clone(),
            parameters,
        }
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.parameters.targets().chain(self.targets_in_url.iter().map(Cow::from))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name)
    }

    pub fn require(&self, name: &str) -> Result<&str, Error> {
        self.get(name).ok_or_else(|| Error::invalid_request(format!("{name} is missing")))
    }

    pub fn scope(&self) -> Result<Option<Scope>, Error> {
        Scope::requested(self.get("scope"))
    }

    /// The candidates for the client's id: the `client_id` parameter, or else the Basic id, both
    /// form-decoded and as sent.
    pub fn client_ids(&self) -> impl Iterator<Item = &str> {
        let named = self.get("client_id");
        let basic = self.basic.iter().flat_map(|basic| basic.id.iter());
        named.into_iter().chain(basic.filter(move |_| named.is_none()))
    }

    /// The candidates for the client's secret, one for each way in which it may have been escaped.
    pub fn client_secrets(&self) -> impl Iterator<Item = &str> {
        let basic = self.basic.iter().flat_map(|basic| basic.secret.iter());
        self.get("client_secret")
            .into_iter()
            .chain(basic)
            .chain(self.partly_escaped.iter().map(String::as_str))
    }

    /// Whether the client gave a secret. Some public clients send an empty one, or `-`.
    pub(crate) fn has_secret(&self) -> bool {
        self.client_secrets().any(|secret| !matches!(secret, "" | "-"))
    }

    /// RFC 6749 §2.3: one way of authenticating in each request.
    fn require_one_client(&self) -> Result<(), Error> {
        let in_body = ["client_secret", "client_assertion"].map(|name| self.get(name).is_some());
        if in_body.into_iter().chain([self.basic.is_some()]).filter(|used| *used).count() > 1 {
            return Err(Error::invalid_request("the client authenticates in more than one way"));
        }
        match (&self.basic, self.get("client_id")) {
            (Some(basic), Some(named)) if basic.id.iter().all(|id| id != named) => {
                Err(Error::invalid_request("client_id differs from the Authorization header"))
            }
            _ => Ok(()),
        }
    }
}
