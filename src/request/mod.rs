//! Reading a token request: its [`Head`] first, then its body.

mod basic;
mod head;
pub(crate) mod parameters;

pub use basic::Basic;
pub use head::{Format, Head, Headers, Rules, is_preflight};
pub use parameters::{MAX_PARAMETERS, Parameters};

use crate::{Error, scope::Scope};

/// A request that, wherever a policy hangs on it, has exactly one reading. It holds secrets, so it has no `Debug`.
pub struct Request {
    /// The body's parameters, and those of the URL that mean something to OAuth2.
    pub parameters: Parameters,
    pub basic: Option<Basic>,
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
        let request = Self { parameters, basic: head.basic.clone() };
        if head.is_exact {
            request.parameters.require_exact()?;
            request.require_one_client()?;
        }
        Ok(request)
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

    /// The readings of the id that the client gave: none, one, or two from Basic.
    pub fn client_ids(&self) -> impl Iterator<Item = &str> {
        let named = self.get("client_id");
        let basic = self.basic.iter().flat_map(|basic| basic.id.iter());
        named.into_iter().chain(basic.filter(move |_| named.is_none()))
    }

    /// The readings of the secret that the client gave.
    pub fn client_secrets(&self) -> impl Iterator<Item = &str> {
        let basic = self.basic.iter().flat_map(|basic| basic.secret.iter());
        self.get("client_secret").into_iter().chain(basic)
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
