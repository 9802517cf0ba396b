//! `explain`, for a call to a guarded path.

use anyhow::{Result, anyhow};
use tokenwright::{
    Config,
    endpoint::{Binding, Endpoint, Guard, Mode, Service},
    guard,
    scope::Scope,
};

use super::Explain;
use crate::{
    settings,
    simulation::{self, Local},
    trial::Trial,
};

pub fn explain(
    asked: &Explain,
    config: &Config,
    endpoint: &Endpoint,
    guard: &Guard,
) -> Result<String> {
    if guard.is_open {
        return Ok(format!(
            "Endpoint {} (open)\n\nThe call passes without a token.\n",
            endpoint.path
        ));
    }
    let method = asked.method.to_ascii_uppercase();
    let needs = match (&guard.require, guard.rule_for(method.as_bytes())) {
        (None, _) => "any live token".into(),
        (_, None) => "no rule fits, so nothing will do".into(),
        (_, Some(rule)) => settings::demand(rule),
    };
    let opening = format!(
        "Endpoint {} (guard)\n\nSettings\n  audience   {:?}\n  {method:<10} {needs}\n  token      {}\n  cache      {} ms\n\n",
        endpoint.path,
        guard.audiences,
        settings::word(guard.forward),
        guard.cache,
    );
    let Some((source, resource)) = source_of_tokens(asked, config, endpoint, guard) else {
        let scope: Scope = asked.scope.as_deref().unwrap_or_default().split(' ').collect();
        let verdict = if guard.allows(method.as_bytes(), &scope) { "passes" } else { "gets 403" };
        return Ok(format!(
            "{opening}No endpoint here issues its tokens. A live one with the scope {:?} {verdict}.\n",
            scope.as_str()
        ));
    };
    let platform = Local::new(asked.ip);
    let trial = Trial {
        client: &asked.client,
        user: asked.user.as_deref(),
        scope: asked.scope.as_deref(),
        roles: asked.roles.as_deref(),
        resource,
        ip: asked.ip,
        ..Trial::default()
    };
    let login = trial.run_on(&platform, config, source)?;
    let Some(token) = login.access_token else {
        return Ok(format!(
            "{opening}{} gives no token: {} {}\n",
            source.path, login.status, login.body
        ));
    };
    let is_dpop =
        source.settings(source.realm.clients.get(&asked.client)).token.binding == Binding::Dpop;
    let mut headers = simulation::headers(&method, is_dpop.then_some(Some(&token)));
    let scheme = if is_dpop { "DPoP" } else { "Bearer" };
    headers.0.push(("authorization".into(), format!("{scheme} {token}").into()));
    let verdict =
        simulation::at_once(guard::check(config, endpoint, guard, &headers, true, &platform))
            .map_err(|error| anyhow!(error.description))?;
    let scope = login.decision.and_then(|it| it.granted.ok()?).unwrap_or_default();
    let audience = resource.map_or_else(
        || {
            serde_json::json!(
                source.settings(source.realm.clients.get(&asked.client)).token.audience
            )
        },
        Into::into,
    );
    let mut text = format!(
        "{opening}Token\n  from       {}\n  audience   {audience}\n  scope      {:?}\n\n",
        source.path,
        scope.as_str()
    );
    if let Some(refusal) = &verdict.refusal {
        let reply = refusal.reply();
        return Ok(text
            + &format!("Response {}\n{}\n", reply.status, String::from_utf8_lossy(&reply.body)));
    }
    text += "The call passes.\n";
    for (name, value) in verdict.edits(endpoint, &headers) {
        let value = value
            .map_or("(removed)", |it| if name == "authorization" { "Bearer <JWT>" } else { it });
        text += &format!("  {name}: {value}\n");
    }
    Ok(text)
}

/// Picks an `issue` endpoint of the guard's realm, preferring one that can issue tokens for the
/// guard's audience. Also returns the `resource` to request from that endpoint.
fn source_of_tokens<'a>(
    asked: &Explain,
    config: &'a Config,
    endpoint: &Endpoint,
    guard: &'a Guard,
) -> Option<(&'a Endpoint, Option<&'a str>)> {
    let issues = |it: &&Endpoint| {
        matches!(it.mode, Mode::Serve(Service::Issue)) && it.realm.policy == endpoint.realm.policy
    };
    let sources = || config.routes.endpoints().map(|it| &**it).filter(issues);
    let fitting = sources().find_map(|source| {
        let token = &source.settings(source.realm.clients.get(&asked.client)).token;
        let resource = guard
            .audiences
            .iter()
            .find(|it| token.resources.iter().flatten().any(|own| own == *it));
        let is_default = token.audience.names().iter().any(|it| guard.audiences.contains(it));
        (is_default || resource.is_some()).then(|| (source, resource.map(String::as_str)))
    });
    fitting.or_else(|| Some((sources().next()?, None)))
}
