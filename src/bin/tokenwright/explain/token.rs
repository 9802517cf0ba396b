//! `explain --token`: what a token holds, and where it would pass or fail.
//!
//! The filter's own checks run here, without the store and without calling any server. Where the key
//! of a JWT is out of reach, its claims are signed again with a stand-in, so that the other checks
//! still run.

use std::{env, ffi::OsString, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokenwright::{
    Config,
    endpoint::{Endpoint, Mode, Service},
    error::Reason,
    guard, issue,
    lifecycle::Presented,
    time::Timestamp,
};

use super::Explain;
use crate::{
    check, input,
    simulation::{self, Local, SECRET},
    stand_in_key,
};

/// A token, with the configuration that it is checked against.
struct Case {
    token: String,
    config: Config,
}

/// A JWT's header and claims, unverified.
type Jwt = (Value, Value);

pub fn explain(asked: &Explain) -> Result<String> {
    ensure!(
        asked.file != Path::new("-"),
        "standard input is for the token; give the configuration as a file"
    );
    let mut document = check::load(&asked.file, false)?.document;
    let token = read_token()?;
    let unset = drop_unset_keys(&mut document);
    let jwt = decode(&token);
    let is_own = jwt.as_ref().is_none_or(|(_, claims)| claims.get("iss") == document.get("issuer"));
    let resigned = jwt.as_ref().map(|jwt| Case::resigned(document.clone(), jwt, is_own));
    let real = Case { token, config: load(document) };

    let contents = real
        .contents(jwt.as_ref())
        .unwrap_or_else(|| "It is neither a JWT nor a token that these keys have sealed.\n".into());
    let chosen = asked.path.as_ref().map(|path| {
        let host = || asked.host.clone().unwrap_or_default().into();
        let found =
            real.config.routes.find(path.as_bytes(), host).map_err(|it| anyhow!(it.description))?;
        found.map(|it| it.index).with_context(|| format!("no endpoint matches {path}"))
    });
    let chosen = chosen.transpose()?;
    let mut lines = String::new();
    for endpoint in
        real.config.routes.endpoints().filter(|it| chosen.is_none_or(|index| it.index == index))
    {
        let Some((kind, result)) = real.check(endpoint.index, &asked.method) else { continue };
        let obstacle = match result {
            Err(Reason::UnknownKey) if is_own && !unset.is_empty() => {
                Some(format!("its key may be in {}, which is not set here", unset.join(" or ")))
            }
            Err(Reason::Unavailable) => Some("its issuer's keys must be fetched".into()),
            _ => None,
        };
        let otherwise = resigned.as_ref().and_then(|it| it.check(endpoint.index, &asked.method));
        let verdict = match (obstacle, otherwise.map(|(_, it)| it)) {
            (None, _) => verdict(result, endpoint),
            (Some(obstacle), Some(rest)) if rest != Err(Reason::Unavailable) => {
                format!(
                    "the signature cannot be checked, since {obstacle}. If it is right, the token {}",
                    verdict(rest, endpoint)
                )
            }
            (Some(obstacle), _) if result == Err(Reason::UnknownKey) => {
                format!("cannot be known: {obstacle}")
            }
            _ => "cannot be known: only its issuer's introspection can say".into(),
        };
        lines += &format!("  {} ({kind}): {verdict}\n", endpoint.path);
    }
    if lines.is_empty() {
        lines += "  No such endpoint takes this kind of token.\n";
    }
    Ok(format!("{contents}\nEndpoints\n{lines}"))
}

fn verdict(result: Result<bool, Reason>, endpoint: &Endpoint) -> String {
    match result {
        Ok(false) => "passes".into(),
        Ok(true) => {
            "passes, unless it has been revoked or used up, which only the store knows".into()
        }
        Err(reason) if endpoint.is_dry_run() => {
            format!("would fail without dry_run: {}", reason.name())
        }
        Err(reason) => format!("fails: {}", reason.name()),
    }
}

impl Case {
    /// The JWT with a stand-in's signature, and the configuration with that key for its issuer.
    fn resigned(mut document: Value, (header, claims): &Jwt, is_own: bool) -> Self {
        let issuers = document.get_mut("trusted_issuers").and_then(Value::as_object_mut);
        for jwks in issuers.into_iter().flatten().filter_map(|(_, it)| it.get_mut("jwks")) {
            *jwks = json!({"keys": [stand_in_key::public_jwk()]});
        }
        if let Some(members) = document.as_object_mut().filter(|_| is_own) {
            let key = stand_in_key::private_jwk().to_string();
            members.insert(
                "keys".into(),
                json!([{"id": stand_in_key::ID, "algorithm": "EdDSA", "key": key}]),
            );
        }
        Self { token: stand_in_key::sign(header.clone(), claims), config: load(document) }
    }

    /// What the endpoint with this index does with tokens, and its verdict on this one. `None` if it
    /// takes no such token.
    fn check(&self, index: usize, method: &str) -> Option<(String, Result<bool, Reason>)> {
        let (Self { token, config }, platform) = (self, &Local::new(None));
        let endpoint = config.routes.endpoints().find(|it| it.index == index)?;
        let own = || Presented::check_without_store(token, &endpoint.realm, config, platform);
        match (&endpoint.guard, &endpoint.mode) {
            (Some(guard), _) if !guard.is_open => {
                let method = method.to_ascii_uppercase();
                let check =
                    guard::check_without_store(config, endpoint, guard, &method, token, platform);
                let result = simulation::at_once(check).unwrap_or(Err(Reason::Unavailable));
                Some((format!("guard, {method}"), result))
            }
            (_, Mode::Serve(Service::Introspect)) => Some(("introspect".into(), own())),
            (_, Mode::Serve(Service::Issue)) if token.starts_with("twr") => Some((
                "refresh".into(),
                issue::check_refresh_without_store(config, endpoint, token, platform),
            )),
            _ => None,
        }
    }

    fn contents(&self, jwt: Option<&Jwt>) -> Option<String> {
        let (title, claims) = match (
            jwt,
            Presented::open(&self.token, &self.config, &Local::new(None)),
        ) {
            (Some((header, claims)), _) => {
                (format!("A JWT, with the header {header}"), claims.clone())
            }
            (None, Some(Presented::Access(token))) => {
                ("An opaque access token".into(), json!(token.claims))
            }
            (None, Some(Presented::Refresh(token))) => {
                let claims = json!({
                    "client_id": token.client, "sub": token.user.as_ref().unwrap_or(&token.client), "scope": token.scope,
                    "iat": token.issued_at.seconds(), "exp": token.expires_at.seconds(), "refreshes": token.generation,
                    "tw_policy": token.policy, "tw_family": token.family,
                });
                ("A refresh token".into(), claims)
            }
            (None, None) => return None,
        };
        let line = |(name, value): (&String, &Value)| {
            let seconds = value.as_u64().filter(|_| ["iat", "nbf", "exp"].contains(&name.as_str()));
            let time = seconds.and_then(|it| Timestamp(it.saturating_mul(1000)).rfc3339());
            format!("  {name:<10} {value}{}", time.map(|it| format!(" ({it})")).unwrap_or_default())
        };
        let lines = claims.as_object()?.iter().filter(|(_, value)| !value.is_null()).map(line);
        let bound = claims.get("cnf").map(|_| "It is bound, so a call also needs its proof or certificate, which is not checked here.".into());
        Some(
            [title]
                .into_iter()
                .chain(lines)
                .chain(bound)
                .map(|it| input::printable(&it) + "\n")
                .collect(),
        )
    }
}

/// Takes the token as people paste it: alone, in quotes, or as the whole header.
fn read_token() -> Result<String> {
    let text = input::text(&input::bytes(Path::new("-"))?).map_err(|it| anyhow!(it))?;
    let is_label = |word: &&str| {
        ["authorization:", "bearer", "dpop"].iter().any(|it| word.eq_ignore_ascii_case(it))
    };
    let mut words = text.trim().trim_matches(['"', '\'']).split_whitespace().skip_while(is_label);
    match (words.next(), words.next()) {
        (Some(token), None) if !token.starts_with('{') => Ok(token.into()),
        _ => Err(anyhow!("standard input must hold one token, and nothing else")),
    }
}

fn decode(token: &str) -> Option<Jwt> {
    let [header, claims, _] = Vec::from_iter(token.split('.')).try_into().ok()?;
    let object = |part| {
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?)
            .ok()
            .filter(Value::is_object)
    };
    object(header).zip(object(claims))
}

/// Removes the keys whose variables are not set, and returns the names of those.
fn drop_unset_keys(document: &mut Value) -> Vec<String> {
    let unset = |key: &Value| {
        key.pointer("/key/env")?
            .as_str()
            .filter(|name| env::var_os(name).is_none())
            .map(String::from)
    };
    let Some(keys) = document.get_mut("keys").and_then(Value::as_array_mut) else {
        return Vec::new();
    };
    let names = keys.iter().filter_map(unset).collect();
    keys.retain(|key| unset(key).is_none());
    names
}

/// No other secret has a say about a token, so a placeholder stands in for any that is not set.
fn load(document: Value) -> Config {
    let variable =
        |name: &str| Some(env::var_os(name).map_or(SECRET.into(), OsString::into_encoded_bytes));
    Config::draft(document, &variable).0
}
