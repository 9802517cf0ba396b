//! What one token request would get. `explain` and the screen's preview both ask here.

use std::net::IpAddr;

use anyhow::{Result, anyhow};
use serde_json::Value;
use tokenwright::{
    Config, Error,
    endpoint::{Endpoint, Mode, grant},
    request::{Head, Headers},
    response::{Field, Reply},
    rewrite::{Encoding, Rewrite, Verdict},
    scope::{Decision, Scope},
    service::Context,
};

use crate::simulation::{self, Local, SECRET};

/// What a server that follows RFC 6749 sends when it grants what was asked.
const TYPICAL_RESPONSE: &str =
    r#"{"access_token":"<access token>","token_type":"Bearer","expires_in":3600}"#;

/// A request that is taken to have the right secret and password.
#[derive(Clone, Copy)]
pub struct Trial<'a> {
    pub client: &'a str,
    pub user: Option<&'a str>,
    pub scope: Option<&'a str>,
    pub resource: Option<&'a str>,
    pub ip: Option<IpAddr>,
    /// The body of the upstream's success, for a `rewrite` endpoint.
    pub upstream_response: Option<&'a [u8]>,
}

pub struct Outcome {
    pub status: u16,
    /// With labels in the place of tokens that the stand-in key made, which are good for nothing.
    pub body: String,
    pub access_token: Option<String>,
    pub roles: Scope,
    pub requested: Option<Scope>,
    /// `None` if the policy does not run.
    pub decision: Option<Decision>,
}

impl Trial<'_> {
    /// `config` has stand-ins for its secrets.
    pub fn run(self, config: &Config, endpoint: &Endpoint) -> Result<Outcome> {
        self.run_on(&Local::new(self.ip), config, endpoint)
    }

    pub fn run_on(self, platform: &Local, config: &Config, endpoint: &Endpoint) -> Result<Outcome> {
        let client = endpoint.realm.clients.get(self.client);
        let secret = Some(SECRET).filter(|_| client.is_none_or(|client| !client.is_public()));
        let grant = if self.user.is_some() { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
        let parameters = [
            ("grant_type", Some(grant)),
            ("client_id", Some(self.client)),
            ("client_secret", secret),
            ("username", self.user),
            ("password", self.user.map(|_| SECRET)),
            ("scope", self.scope),
            ("resource", self.resource),
        ];
        let (head, request) = simulation::request(endpoint, &parameters)
            .map_err(|error| anyhow!(error.description))?;
        let context = Context { config, endpoint, request: &request, platform };
        let rewrite = match &endpoint.mode {
            Mode::Rewrite(rewrite) => Some(rewrite),
            _ => None,
        };
        let result = rewrite
            .map_or_else(|| simulation::issue(context), |it| self.rewritten(it, context, &head));
        let reply = result.unwrap_or_else(|error| error.reply());

        let settings = endpoint.settings(client);
        let members: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let token = |field| {
            members
                .get(&settings.response.field(field)?.name)?
                .as_str()
                .filter(|_| reply.delivery.is_some())
        };
        let mut body = String::from_utf8_lossy(&reply.body).into_owned();
        for (field, label) in
            [(Field::AccessToken, "<access token>"), (Field::RefreshToken, "<refresh token>")]
        {
            if let Some(token) = token(field).filter(|_| rewrite.is_none()) {
                body = body.replace(token, label);
            }
        }
        let users = &config.users.directory;
        let principal = match self.user {
            Some(name) => {
                let ignores_case = rewrite.is_some_and(|it| it.ignores_username_case);
                let name = users.listed_as(name).filter(|_| ignores_case).unwrap_or(name);
                users.get(name).map(|user| &user.principal)
            }
            None => client.map(|client| &client.principal),
        };
        let roles = principal.map_or(Scope::EMPTY, |principal| &principal.roles).clone();
        let requested = request.scope().ok().flatten();
        let decision = rewrite
            .is_none_or(|it| it.enforce_scope)
            .then(|| settings.scope.decide(requested.as_ref(), &roles));
        let access_token = token(Field::AccessToken).map(Into::into);
        Ok(Outcome { status: reply.status, body, access_token, roles, requested, decision })
    }

    fn rewritten(self, rewrite: &Rewrite, context: Context, head: &Head) -> Result<Reply, Error> {
        let Context { config, endpoint, request, platform } = context;
        let forward = rewrite.check(config, endpoint, head, request, platform)?;
        let (expected, body) =
            (&forward.expectation, self.upstream_response.unwrap_or(TYPICAL_RESPONSE.as_bytes()));
        if !forward.is_open {
            return rewrite.reshape(endpoint, expected, Encoding::default(), body, platform);
        }
        match rewrite.reshape_or_pass(endpoint, expected, &Headers::default(), body, platform)? {
            Verdict::Reply(reply) => Ok(reply),
            _ => Ok(Reply::private(200, body.into())),
        }
    }
}
