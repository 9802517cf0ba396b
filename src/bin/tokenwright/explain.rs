//! `explain`.

use std::{net::IpAddr, path::PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use serde_json::Value;
use tokenwright::{
    Config, Error,
    endpoint::{Endpoint, Mode, grant},
    request::{Head, Headers, Request},
    response::{Field, Reply, Shape},
    rewrite::{Encoding, Rewrite, Verdict},
    scope::Scope,
    service::{Context, Service},
};

use crate::{
    check, input, settings,
    simulation::{self, Local, SECRET},
};

/// Show what a token request would get, and why
///
/// The request is taken to have the right secret and password, so none is needed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright explain tokenwright.json --path /oauth/token --client app --scope 'read admin'
  tokenwright explain tokenwright.json --path /legacy/token --client app --upstream-response token.json")]
pub struct Explain {
    /// The configuration: JSON or YAML, or - for standard input
    file: PathBuf,
    /// The request's path
    #[arg(long)]
    path: String,
    /// The client's id
    #[arg(long)]
    client: String,
    /// A user, for the password grant in place of client_credentials
    #[arg(long)]
    user: Option<String>,
    /// The scopes to ask for, separated by spaces
    #[arg(long)]
    scope: Option<String>,
    /// The request's host, for an endpoint with `hosts`
    #[arg(long)]
    host: Option<String>,
    /// The caller's address. Without it, allowed_ips is not checked
    #[arg(long)]
    ip: Option<IpAddr>,
    /// For a rewrite endpoint: a file with the body of the upstream's success
    #[arg(long, value_name = "FILE")]
    upstream_response: Option<PathBuf>,
}

/// What a server that follows RFC 6749 sends when it grants what was asked.
const TYPICAL_RESPONSE: &str =
    r#"{"access_token":"<access token>","token_type":"Bearer","expires_in":3600}"#;

impl Explain {
    pub fn run(self) -> Result<String> {
        let document = check::load(&self.file, false)?.document;
        let config = simulation::stand_in(document.clone(), self.ip.is_some());
        let endpoint = self.endpoint(&config)?;
        let client = endpoint.realm.clients.get(&self.client);
        let settings = endpoint.settings(client);
        let secret = Some(SECRET).filter(|_| client.is_none_or(|client| !client.is_public()));
        let grant = if self.user.is_some() { grant::PASSWORD } else { grant::CLIENT_CREDENTIALS };
        let parameters = [
            ("grant_type", Some(grant)),
            ("client_id", Some(self.client.as_str())),
            ("client_secret", secret),
            ("username", self.user.as_deref()),
            ("password", self.user.as_ref().map(|_| SECRET)),
            ("scope", self.scope.as_deref()),
        ];
        let platform = Local { peer: self.ip };
        let (head, request) = simulation::request(endpoint, &parameters)
            .map_err(|error| anyhow!(error.description))?;
        let context = Context { config: &config, endpoint, request: &request, platform: &platform };

        let (mode, note, result) = match &endpoint.mode {
            Mode::Rewrite(rewrite) => {
                let given = self.upstream_response.as_deref().map(input::bytes).transpose()?;
                let note = if given.is_some() {
                    ""
                } else {
                    ", if the upstream grants what it is asked for"
                };
                ("rewrite", note, preview(rewrite, context, &head, given))
            }
            _ => {
                ensure!(self.upstream_response.is_none(), "{} has no upstream", endpoint.path);
                (
                    "issue",
                    "",
                    simulation::issue(context)
                        .map(|reply| without_tokens(reply, &settings.response)),
                )
            }
        };
        let reply = result.unwrap_or_else(|error| error.reply());
        let realm = endpoint
            .realm
            .policy
            .as_ref()
            .map_or("the ACL".into(), |name| format!("the policy {name:?}"));
        Ok(format!(
            "Endpoint {} ({mode}, with the clients of {realm})\n\nSettings\n{}\nScope\n{}\nResponse {}{note}\n{}\n",
            endpoint.path,
            settings::table(&document, endpoint, &self.client, settings),
            self.decision(&config, endpoint, &request, &platform),
            reply.status,
            String::from_utf8_lossy(&reply.body),
        ))
    }

    fn endpoint<'a>(&self, config: &'a Config) -> Result<&'a Endpoint> {
        let gives_tokens = |endpoint: &&Endpoint| {
            matches!(endpoint.mode, Mode::Serve(Service::Issue) | Mode::Rewrite(_))
        };
        let found = config
            .routes
            .find(self.path.as_bytes(), || self.host.clone().unwrap_or_default().into());
        if let Some(endpoint) = found
            .map_err(|error| anyhow!(error.description))?
            .map(AsRef::as_ref)
            .filter(gives_tokens)
        {
            return Ok(endpoint);
        }
        let paths: Vec<&str> = config
            .routes
            .endpoints()
            .map(AsRef::as_ref)
            .filter(gives_tokens)
            .map(|it| it.path.as_str())
            .collect();
        bail!(
            "no token endpoint matches {}; there are: {} (one with `hosts` needs --host)",
            self.path,
            paths.join(", ")
        )
    }

    fn decision(
        &self,
        config: &Config,
        endpoint: &Endpoint,
        request: &Request,
        platform: &Local,
    ) -> String {
        if matches!(&endpoint.mode, Mode::Rewrite(rewrite) if !rewrite.enforce_scope) {
            return "  The policy does not run, because enforce_scope is off.\n".into();
        }
        let client = endpoint.realm.clients.get(&self.client);
        let mut principals = vec![("client", &self.client, client.map(|client| &client.principal))];
        principals.extend(
            self.user.iter().map(|name| {
                ("user", name, config.users.directory.get(name).map(|it| &it.principal))
            }),
        );
        let mut text = String::new();
        let mut roles = Scope::EMPTY;
        for (kind, name, principal) in principals {
            roles = principal.map_or(Scope::EMPTY, |principal| &principal.roles);
            let standing = match principal {
                None => "not listed",
                Some(principal) if !principal.is_active(platform) => "disabled or expired",
                Some(principal) if !principal.may_enter(platform) => {
                    "not allowed from this address"
                }
                Some(_) => "listed",
            };
            text += &format!("  {kind:<10} {name:?}, {standing}\n");
        }
        let show = |scope: Option<&Scope>| {
            scope.map_or("nothing".into(), |scope| format!("{:?}", scope.as_str()))
        };
        let requested = request.scope().ok().flatten();
        let decision = endpoint.settings(client).scope.decide(requested.as_ref(), roles);
        let granted = decision.granted.map_or_else(
            |error| format!("refused, as {}", error.code.as_str()),
            |it| show(it.as_ref()),
        );
        let (roles, requested) = (show(Some(roles)), show(requested.as_ref()));
        text + &format!(
            "  roles      {roles}\n  requested  {requested}\n  granted    {granted}\n  because    {}\n",
            decision.reason
        )
    }
}

fn preview(
    rewrite: &Rewrite,
    context: Context,
    head: &Head,
    given: Option<Vec<u8>>,
) -> Result<Reply, Error> {
    let Context { config, endpoint, request, platform } = context;
    let forward = rewrite.check(config, endpoint, head, request, platform)?;
    // A saved response may be UTF-16, as PowerShell writes it. A compressed one stays as it is.
    let body = given.map_or(TYPICAL_RESPONSE.into(), |bytes| {
        input::text(&bytes).map_or(bytes, String::into_bytes)
    });
    if !forward.is_open {
        return rewrite.reshape(
            endpoint,
            &forward.expectation,
            Encoding::default(),
            &body,
            platform,
        );
    }
    match rewrite.reshape_or_pass(
        endpoint,
        &forward.expectation,
        &Headers::default(),
        &body,
        platform,
    )? {
        Verdict::Reply(reply) => Ok(reply),
        _ => Ok(Reply::private(200, body)),
    }
}

/// The stand-in key's tokens are good for nothing, and should not look as if they were.
fn without_tokens(mut reply: Reply, shape: &Shape) -> Reply {
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let mut text = String::from_utf8_lossy(&reply.body).into_owned();
    for (field, label) in
        [(Field::AccessToken, "<access token>"), (Field::RefreshToken, "<refresh token>")]
    {
        if let Some(token) = shape.field(field).and_then(|field| body.get(&field.name)?.as_str()) {
            text = text.replace(token, label);
        }
    }
    reply.body = text.into_bytes();
    reply
}
