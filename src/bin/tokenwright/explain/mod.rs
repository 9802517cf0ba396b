//! The `explain` command, which shows what a request would get, and why.

mod guard;
mod token;

use std::{net::IpAddr, path::PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use serde_json::Value;
use tokenwright::{
    Config,
    endpoint::{Endpoint, Mode, Service},
    scope::Scope,
};

use crate::{
    check::{self, Checked},
    input, settings,
    simulation::{self, Local},
    trial::{Outcome, Trial},
};

const DRY_RUN: &str =
    "\ndry_run is on, so this is only recorded. Nothing is refused, narrowed or withheld.\n";

/// Show what a token request, or a call to a guarded API, would get, and why
///
/// The request is taken to have the right secret, certificate or password, so none is needed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tokenwright explain tokenwright.json --path /oauth/token --client app --scope 'read admin'
  tokenwright explain tokenwright.json --path /legacy/token --client app --upstream-response token.json
  tokenwright explain tokenwright.json --path /orders/7 --method DELETE --client app --scope read
  tokenwright explain tokenwright.json --token < token.txt")]
pub struct Explain {
    /// The configuration: JSON or YAML, or - for standard input
    file: PathBuf,
    /// Read a token from standard input, and say what it holds and where it would pass or fail
    #[arg(long, conflicts_with_all = ["client", "user", "scope", "roles", "exchange", "ip", "upstream_response"])]
    token: bool,
    /// The request's path
    #[arg(long, required_unless_present = "token")]
    path: Option<String>,
    /// The client's id
    #[arg(long, required_unless_present = "token", default_value = "", hide_default_value = true)]
    client: String,
    /// A user, for the password grant in place of client_credentials
    #[arg(long)]
    user: Option<String>,
    /// The scopes to ask for, separated by spaces
    #[arg(long)]
    scope: Option<String>,
    /// For a user of user_service: the roles that it gives [default: all that is asked for]
    #[arg(long)]
    roles: Option<String>,
    /// Exchange a token that has this scope, and is the user's or else the client's own
    #[arg(long, value_name = "SCOPE")]
    exchange: Option<String>,
    /// For a guard: the call's method. Its token is the one that the client would get
    #[arg(long, default_value = "GET")]
    method: String,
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

impl Explain {
    pub fn run(self) -> Result<String> {
        if self.token {
            return token::explain(&self);
        }
        let Checked { document, config: real, .. } = check::load(&self.file, false)?;
        let config = simulation::stand_in(document.clone(), self.ip.is_some());
        let endpoint = self.endpoint(&config)?;
        let text = match &endpoint.guard {
            Some(guard) => guard::explain(&self, &config, endpoint, guard)?,
            None => self.token_request(&document, &config, endpoint)?,
        };
        let is_dry_run =
            real.routes.endpoints().any(|it| it.index == endpoint.index && it.is_dry_run());
        Ok(text + if is_dry_run { DRY_RUN } else { "" })
    }

    fn token_request(
        &self,
        document: &Value,
        config: &Config,
        endpoint: &Endpoint,
    ) -> Result<String> {
        let settings = endpoint.settings(endpoint.realm.clients.get(&self.client));
        let is_rewrite = matches!(endpoint.mode, Mode::Rewrite(_));
        ensure!(
            is_rewrite || self.upstream_response.is_none(),
            "{} has no upstream",
            endpoint.path
        );
        // A saved response may be UTF-16, as PowerShell writes it. A compressed response is not
        // text, and is used unchanged.
        let given = self.upstream_response.as_deref().map(input::bytes).transpose()?;
        let given = given.map(|bytes| input::text(&bytes).map_or(bytes, String::into_bytes));
        let trial = Trial {
            client: &self.client,
            user: self.user.as_deref(),
            scope: self.scope.as_deref(),
            roles: self.roles.as_deref(),
            exchanged: self.exchange.as_deref(),
            resource: None,
            ip: self.ip,
            upstream_response: given.as_deref(),
        };
        let outcome = trial.run(config, endpoint)?;
        let (mode, note) = match (is_rewrite, &given) {
            (false, _) => ("issue", ""),
            (true, Some(_)) => ("rewrite", ""),
            (true, None) => ("rewrite", ", if the upstream grants what it is asked for"),
        };
        let realm = endpoint
            .realm
            .policy
            .as_ref()
            .map_or("the ACL".into(), |name| format!("the policy {name:?}"));
        Ok(format!(
            "Endpoint {} ({mode}, with the clients of {realm})\n\nSettings\n{}\nScope\n{}\nResponse {}{note}\n{}\n",
            endpoint.path,
            settings::table(document, endpoint, &self.client, settings),
            self.decision(config, endpoint, &outcome),
            outcome.status,
            outcome.body,
        ))
    }

    fn endpoint<'a>(&self, config: &'a Config) -> Result<&'a Endpoint> {
        let is_explained = |endpoint: &&Endpoint| {
            matches!(endpoint.mode, Mode::Serve(Service::Issue | Service::Guard) | Mode::Rewrite(_))
        };
        let path = self.path.as_deref().unwrap_or_default();
        let found =
            config.routes.find(path.as_bytes(), || self.host.clone().unwrap_or_default().into());
        if let Some(endpoint) = found
            .map_err(|error| anyhow!(error.description))?
            .map(AsRef::as_ref)
            .filter(is_explained)
        {
            return Ok(endpoint);
        }
        let paths: Vec<&str> = config
            .routes
            .endpoints()
            .map(AsRef::as_ref)
            .filter(is_explained)
            .map(|it| it.path.as_str())
            .collect();
        bail!(
            "no token endpoint or guard matches {path}; there are: {} (one with `hosts` needs --host)",
            paths.join(", ")
        )
    }

    fn decision(&self, config: &Config, endpoint: &Endpoint, outcome: &Outcome) -> String {
        let Some(decision) = &outcome.decision else {
            return "  The policy does not run, because enforce_scope is off.\n".into();
        };
        let platform = &Local::new(self.ip);
        let client = endpoint.realm.clients.get(&self.client);
        let mut principals = vec![("client", &self.client, client.map(|client| &client.principal))];
        principals.extend(
            self.user.iter().map(|name| {
                ("user", name, config.users.directory.get(name).map(|it| &it.principal))
            }),
        );
        let mut text = String::new();
        for (kind, name, principal) in principals {
            let standing = match principal {
                None if kind == "user"
                    && config.users.has_service()
                    && matches!(endpoint.mode, Mode::Serve(_)) =>
                {
                    "taken to be accepted by user_service"
                }
                None => "not listed",
                Some(principal) if !principal.is_active(platform) => "disabled or expired",
                Some(principal) if !principal.is_allowed(platform) => {
                    "not allowed from this address"
                }
                Some(_) => "listed",
            };
            text += &format!("  {kind:<10} {name:?}, {standing}\n");
        }
        if !outcome.proofs.is_empty() {
            text += &format!("  proof      {}\n", outcome.proofs.join(" or "));
        }
        let show = |scope: Option<&Scope>| {
            scope.map_or("nothing".into(), |scope| format!("{:?}", scope.as_str()))
        };
        let granted = decision.granted.as_ref().map_or_else(
            |error| format!("refused, as {}", error.code.as_str()),
            |it| show(it.as_ref()),
        );
        let (roles, requested) = (show(Some(&outcome.roles)), show(outcome.requested.as_ref()));
        text + &format!(
            "  roles      {roles}\n  requested  {requested}\n  granted    {granted}\n  because    {}\n",
            decision.reason
        )
    }
}
