//! The request side of `rewrite` mode: checking a request, and building the upstream's request from
//! the values that were checked.

use std::borrow::Cow;

use super::{RequestFormat, Rewrite};
use crate::{
    Platform,
    context::Config,
    endpoint::{Endpoint, grant},
    error::{Code, Error, Reason},
    principal::{Client, Directory, User},
    request::{Format, Head, Parameters, Request, asserted_client},
    scope::Scope,
};

/// A header to set, or with `None` to remove.
pub type Edit = (&'static str, Option<Cow<'static, [u8]>>);

#[non_exhaustive]
pub struct Forward {
    /// The parameters to send in place of the client's. `None` forwards the client's unchanged.
    pub parameters: Option<Parameters>,
    pub expectation: Expectation,
    /// No policy applies to the request, so a response that is not a token response may pass.
    pub is_open: bool,
}

/// The results of checking a request that are needed later, to check the upstream's response.
#[derive(Debug, Default)]
pub struct Expectation {
    /// The client's layer of settings.
    pub layer: Option<usize>,
    /// The scope policy's result. The field is public only because it is in the released API. Use
    /// `allowed` and `allow`, which give its three cases names.
    #[doc(hidden)]
    pub resolved: Option<Option<Scope>>,
}

/// The scope that the upstream's token may have.
#[derive(Clone, Copy)]
pub(super) enum Allowed<'a> {
    /// The policy did not run.
    Anything,
    /// The policy decided on a token with no scope, which differs from an empty scope.
    NoScope,
    Within(&'a Scope),
}

impl Expectation {
    /// Records the scope policy's result.
    pub(super) fn allow(&mut self, scope: Option<Scope>) {
        self.resolved = Some(scope);
    }

    pub(super) fn allowed(&self) -> Allowed<'_> {
        match &self.resolved {
            None => Allowed::Anything,
            Some(None) => Allowed::NoScope,
            Some(Some(scope)) => Allowed::Within(scope),
        }
    }
}

impl Rewrite {
    /// Reads a request, and says whether its body could be read too.
    pub fn read_request(&self, head: &Head, body: &[u8]) -> Result<(Request, bool), Error> {
        match Request::read(head, body) {
            // The upstream may be able to read this body, and there is no scope policy to bypass.
            Err(_) if !self.enforce_scope => Ok((Request::of_head(head), false)),
            read => Ok((read?, true)),
        }
    }

    pub fn check(
        &self,
        config: &Config,
        endpoint: &Endpoint,
        head: &Head,
        request: &Request,
        platform: &dyn Platform,
    ) -> Result<Forward, Error> {
        let mut forward = Forward {
            parameters: self.rewrites_parameters(head).then(|| request.parameters.clone()),
            expectation: Expectation::default(),
            is_open: true,
        };
        if let Some(forwarded) = forward.parameters.as_mut().filter(|_| !self.accepts_scope) {
            forwarded.set("scope", None);
        }
        if let Some(forwarded) = forward.parameters.as_mut().filter(|_| self.only_converts()) {
            forwarded.remove_all(&head.query);
        }
        let Some(forwarded) = forward.parameters.as_mut().filter(|_| self.enforce_scope) else {
            // Only the response's shape depends on the client here, so an ambiguous client is left
            // for the upstream to judge.
            let client = named_client(endpoint, request).ok().flatten();
            forward.expectation.layer = client.and_then(|client| client.layer);
            return Ok(forward);
        };

        let grant_type = request.require("grant_type")?;
        endpoint.require_grant(grant_type)?;
        forward.is_open = grant::is_extension(grant_type);
        let names_client =
            request.client_ids().next().or(request.get("client_assertion")).is_some();
        if has_other_scheme(head) && !forward.is_open && !names_client {
            return Err(Code::InvalidClient.because("the Authorization header must be Basic"));
        }
        let client = named_client(endpoint, request)?;
        if let Some(client) = client {
            client.principal.check_allowed(platform).map_err(Client::refused)?;
            client.require_grant(grant_type)?;
            forward.expectation.layer = client.layer;
        }
        let principal = match grant_type {
            grant::CLIENT_CREDENTIALS => client.map(|client| &client.principal),
            grant::PASSWORD => {
                let (users, name) = (&config.users.directory, request.require("username")?);
                let name =
                    users.listed_as(name).filter(|_| self.ignores_username_case).unwrap_or(name);
                let user = listed(users, name, || User::refused(Reason::UnknownUser))?;
                if let Some(user) = user {
                    user.principal.check_allowed(platform).map_err(User::refused)?;
                }
                forwarded.set("username", Some(name));
                user.map(|user| &user.principal)
            }
            // For any other grant, either the upstream fixed the scope earlier, or the operator
            // listed the grant knowing that the scope policy does not apply.
            _ => return Ok(forward),
        };
        let roles = principal.map_or(Scope::EMPTY, |principal| &principal.roles);
        let mut resolved =
            endpoint.settings(client).scope.decide(request.scope()?.as_ref(), roles).granted?;
        if self.accepts_scope {
            forwarded.set(
                "scope",
                resolved.as_ref().map(Scope::as_str).filter(|scope| !scope.is_empty()),
            );
        } else {
            // The upstream cannot be asked for a narrower scope, so only the roles limit its token.
            resolved = Some(roles.clone());
        }
        forward.expectation.allow(resolved);
        Ok(forward)
    }

    /// Whether the filter re-serialises the parameters for the upstream. This depends only on the
    /// head, because the headers may have to be forwarded before the body is read.
    pub fn rewrites_parameters(&self, head: &Head) -> bool {
        self.enforce_scope
            || !self.accepts_scope && (head.format.is_some() || head.query.get("scope").is_some())
            || head.format == Some(Format::Json) && !self.sends_json(head) && !head.has_other_method
    }

    /// Whether to remove the `Authorization` header. Under a policy, a scheme other than Basic is
    /// removed, because it might make the upstream authenticate someone else. An extension grant
    /// keeps the header. `forward` is `None` if the body has yet to be read.
    pub fn drops_authorization(&self, head: &Head, forward: Option<&Forward>) -> bool {
        let is_its_own = forward.map_or(self.offers_extension, |forward| forward.is_open);
        self.enforce_scope && has_other_scheme(head) && !is_its_own
    }

    /// The changes to the request's headers, apart from its length. `in_url` is for a request
    /// without a body, whose checked parameters go back into the URL.
    pub fn header_edits(&self, head: &Head, in_url: Option<&Parameters>) -> Vec<Edit> {
        let mut edits: Vec<Edit> = vec![("accept-encoding", Some(b"identity".into()))];
        if !self.rewrites_parameters(head) {
            return edits;
        }
        if head.unrelated_query.is_some() && !self.only_converts() {
            let parts = in_url.into_iter().chain(&head.unrelated_query).map(Parameters::to_form);
            let query = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("&");
            let mark: &[u8] = if query.is_empty() { b"" } else { b"?" };
            edits.push((":path", Some([&head.path, mark, query.as_bytes()].concat().into())));
        }
        let content_type: Option<&[u8]> = match head.format {
            None | Some(Format::Form { has_parameters: false, .. }) => None,
            Some(Format::Json) if self.sends_json(head) => Some(b"application/json"),
            Some(Format::Json) => Some(b"application/x-www-form-urlencoded"),
            Some(Format::Form { .. }) => Some(b"application/x-www-form-urlencoded; charset=UTF-8"),
        };
        edits.extend(content_type.map(|value| ("content-type", Some(value.into()))));
        if let Some(header) = head
            .basic
            .as_ref()
            .filter(|_| self.enforce_scope)
            .and_then(|basic| basic.unambiguous_header())
        {
            edits.push(("authorization", Some(header.into_bytes().into())));
        }
        edits
    }

    pub fn request_body(&self, head: &Head, parameters: &Parameters) -> Vec<u8> {
        if self.sends_json(head) { parameters.to_json() } else { parameters.to_form().into_bytes() }
    }

    /// Whether the only change is converting a JSON body to a form. The URL then keeps its
    /// parameters.
    fn only_converts(&self) -> bool {
        !self.enforce_scope && self.accepts_scope
    }

    fn sends_json(&self, head: &Head) -> bool {
        head.format == Some(Format::Json) && self.request_format == RequestFormat::AsSent
    }
}

fn has_other_scheme(head: &Head) -> bool {
    head.has_authorization && head.basic.is_none()
}

/// The listed client that the upstream will authenticate.
fn named_client<'a>(
    endpoint: &'a Endpoint,
    request: &Request,
) -> Result<Option<&'a Client>, Error> {
    let clients = &endpoint.realm.clients;
    if let Some(assertion) = request.get("client_assertion") {
        if let Some(client) = endpoint.realm.by_federation(assertion, request) {
            return Ok(Some(client));
        }
        // RFC 7523 §3: the subject is the client. The upstream checks the signature.
        let subject = asserted_client(assertion).ok_or_else(|| {
            Code::InvalidClient.because("client_assertion is not a JWT that names one client")
        })?;
        if request.client_ids().any(|id| id != subject) {
            return Err(Error::invalid_request("client_id differs from client_assertion"));
        }
        return listed(clients, &subject, || Client::refused(Reason::UnknownClient));
    }
    let client = endpoint.realm.identify(request)?;
    // The upstream parses the Basic header itself, so neither the raw id nor the decoded id may
    // resemble a different listed client.
    let in_header = request.basic.iter().flat_map(|basic| basic.id.iter());
    let is_another = |id: &str| {
        client.is_none_or(|client| client.principal.name != id) && clients.has_similar(id)
    };
    if request.client_ids().chain(in_header).any(is_another) {
        return Err(Client::refused(Reason::UnknownClient));
    }
    Ok(client)
}

/// Looks up a principal. An unlisted name is an error only if the upstream might mistake it for a
/// listed name.
fn listed<'a, T>(
    directory: &'a Directory<T>,
    name: &str,
    refusal: fn() -> Error,
) -> Result<Option<&'a T>, Error> {
    match directory.get(name) {
        None if directory.has_similar(name) => Err(refusal()),
        found => Ok(found),
    }
}
