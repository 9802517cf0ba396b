//! Simulating one token request, for `explain` and for the preview in `tokenwright ui`.

use std::net::IpAddr;

use anyhow::{Context as _, Result, anyhow};
use serde_json::{Value, json};
use tokenwright::{
    Config, Error, Platform,
    endpoint::{Binding, Endpoint, Mode, grant},
    platform::AuthMethod,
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

/// A simulated request, in which the client and the user are assumed to authenticate correctly,
/// and to have any key or certificate that the token must be bound to.
#[derive(Clone, Copy, Default)]
pub struct Trial<'a> {
    pub client: &'a str,
    pub user: Option<&'a str>,
    pub scope: Option<&'a str>,
    /// The roles that `user_service` gives a user who is not listed. By default, all that is asked
    /// for.
    pub roles: Option<&'a str>,
    /// The scope of a token to exchange, which is the user's or else the client's own.
    pub exchanged: Option<&'a str>,
    pub resource: Option<&'a str>,
    pub ip: Option<IpAddr>,
    /// The body of the upstream's successful response, for a `rewrite` endpoint.
    pub upstream_response: Option<&'a [u8]>,
}

pub struct Outcome {
    pub status: u16,
    /// The response's body. Tokens that were made with the placeholder key are useless, so labels
    /// replace them.
    pub body: String,
    pub access_token: Option<String>,
    /// The ways in which the client can authenticate without a secret.
    pub proofs: Vec<&'static str>,
    pub roles: Scope,
    pub requested: Option<Scope>,
    /// `None` if the scope policy does not run.
    pub decision: Option<Decision>,
}

impl Trial<'_> {
    /// Runs the request. `config` must come from `simulation::stand_in`, which replaces its secrets
    /// with placeholders.
    pub fn run(self, config: &Config, endpoint: &Endpoint) -> Result<Outcome> {
        self.run_on(&Local::new(self.ip), config, endpoint)
    }

    pub fn run_on(self, platform: &Local, config: &Config, endpoint: &Endpoint) -> Result<Outcome> {
        let client = endpoint.realm.clients.get(self.client);
        let secret = Some(SECRET).filter(|_| client.is_none_or(|client| !client.is_public()));
        let grant = match (self.exchanged, self.user) {
            (Some(_), _) => grant::TOKEN_EXCHANGE,
            (None, Some(_)) => grant::PASSWORD,
            (None, None) => grant::CLIENT_CREDENTIALS,
        };
        let subject = self
            .exchanged
            .map(|scope| self.subject_token(scope, platform, config, endpoint))
            .transpose()?;
        platform.roles.replace(self.roles.or(self.scope).unwrap_or_default().split(' ').collect());
        let parameters = [
            ("grant_type", Some(grant)),
            ("client_id", Some(self.client)),
            ("client_secret", secret),
            ("username", self.user),
            ("password", self.user.map(|_| SECRET)),
            ("scope", self.scope),
            ("resource", self.resource),
            ("subject_token", subject.as_deref()),
            (
                "subject_token_type",
                self.exchanged.and(Some("urn:ietf:params:oauth:token-type:jwt")),
            ),
        ];
        let has_proof = endpoint.settings(client).token.binding == Binding::Dpop;
        let (head, request) = simulation::request(endpoint, &parameters, has_proof)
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
        let principal = match self.user.filter(|_| self.exchanged.is_none()) {
            Some(name) => {
                let ignores_case = rewrite.is_some_and(|it| it.ignores_username_case);
                let name = users.listed_as(name).filter(|_| ignores_case).unwrap_or(name);
                users.get(name).map(|user| &user.principal)
            }
            None => client.map(|client| &client.principal),
        };
        let is_served = self.user.is_some() && rewrite.is_none() && config.users.has_service();
        let unlisted = || if is_served { platform.roles.take() } else { Scope::default() };
        let roles = principal.map_or_else(unlisted, |principal| principal.roles.clone());
        let requested = request.scope().ok().flatten();
        let decision = rewrite.is_none_or(|it| it.enforce_scope).then(|| match self.exchanged {
            Some(had) => settings.scope.decide_refresh(
                requested.as_ref(),
                Some(&had.split(' ').collect()),
                &roles,
            ),
            None => settings.scope.decide(requested.as_ref(), &roles),
        });
        let access_token = token(Field::AccessToken).map(Into::into);
        let proofs = client.iter().flat_map(|it| it.other_proofs()).map(AuthMethod::name).collect();
        Ok(Outcome { proofs, status: reply.status, body, access_token, roles, requested, decision })
    }

    /// Makes a subject token for an exchange, which is addressed to the client and never expires.
    fn subject_token(
        self,
        scope: &str,
        platform: &Local,
        config: &Config,
        endpoint: &Endpoint,
    ) -> Result<String> {
        let exchange =
            endpoint.realm.clients.get(self.client).and_then(|client| client.exchange.as_ref());
        let is_unlisted = self.user.is_some_and(|name| config.users.directory.get(name).is_none());
        let claims = json!({
            "iss": config.issuer,
            "sub": self.user.unwrap_or(self.client),
            "aud": exchange.map_or(&[][..], |it| &it.audiences),
            "client_id": self.client,
            "iat": platform.now().seconds(),
            "jti": "subject",
            "scope": scope,
            "tw_policy": endpoint.realm.policy,
            "tw_from": is_unlisted.then_some("user_service"),
        });
        let key = config.keys.first().context("there is no key to issue tokens with")?;
        key.sign_jwt(claims, platform).map_err(|error| anyhow!(error.description))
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
