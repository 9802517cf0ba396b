//! Describes what one caller can observe at one endpoint. Each *fact* is a topic with a text. A
//! setting that cannot affect the caller yields no fact, so changing it is not reported.

use std::{borrow::Cow, collections::HashMap, sync::LazyLock};

use serde_json::{Value, json};
use tokenwright::{
    endpoint::{Endpoint, Format, Mode, Service, Settings, grant},
    principal::{Client, Principal},
    response::Field,
    scope::{Policy, Scope},
    time::Lifetime,
};

use super::{Facts, Version, guard};
use crate::settings::{self, word};

/// The topic of the fact that says whether the caller is served at all.
pub const ACCESS: &str = "access";

/// A scope that is outside everyone's roles, because no role can contain a control character.
const NOT_A_ROLE: &str = "\0";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject<'a> {
    Everyone,
    Client(&'a str),
    Unlisted,
    User(&'a str),
}

pub struct Source<'a> {
    version: &'a Version,
    endpoint: &'a Endpoint,
    /// The realm's clients as written in the configuration, by id.
    clients: HashMap<&'a str, &'a Value>,
    users: HashMap<&'a str, &'a Value>,
    /// The roles of one user who has some, and of one who has none.
    kinds_of_user: Vec<(&'static str, &'a Scope)>,
}

/// Whether the fact with this topic may hold a secret. Such a fact may be compared but not shown.
pub fn is_secret(what: &str) -> bool {
    matches!(
        what,
        "secret" | "password" | "keys" | "store" | "trusted_issuers" | "user_service" | "jwks"
    )
}

impl<'a> Source<'a> {
    pub fn new(version: &'a Version, endpoint: &'a Endpoint) -> Self {
        let document = &version.document;
        let policy =
            endpoint.realm.policy.as_ref().and_then(|name| document.get("policies")?.get(name));
        let by_name = |list: Option<&'a Value>, key| {
            let entries = list.and_then(Value::as_array).into_iter().flatten();
            entries.filter_map(|entry| Some((entry.get(key)?.as_str()?, entry))).collect()
        };
        let roles = || version.config.users.directory.all().map(|user| &user.principal.roles);
        let may_be_unlisted = matches!(endpoint.mode, Mode::Rewrite(_)).then_some(Scope::EMPTY);
        // A user of user_service may have any roles.
        static SOME_ROLES: LazyLock<Scope> = LazyLock::new(|| ["a", "b"].into_iter().collect());
        let is_served = version.config.users.has_service() && may_be_unlisted.is_none();
        let may_be_unlisted = may_be_unlisted.or(is_served.then_some(Scope::EMPTY));
        let kinds_of_user = [
            (
                "a user who",
                roles().find(|roles| !roles.is_empty()).or(is_served.then(|| &*SOME_ROLES)),
            ),
            (
                "a user without roles who",
                roles().find(|roles| roles.is_empty()).or(may_be_unlisted),
            ),
        ];
        Self {
            clients: by_name(policy.unwrap_or(document).get("clients"), "id"),
            users: by_name(document.get("users"), "name"),
            kinds_of_user: kinds_of_user
                .into_iter()
                .filter_map(|(who, roles)| Some((who, roles?)))
                .collect(),
            version,
            endpoint,
        }
    }

    pub fn subjects(&self) -> impl Iterator<Item = Subject<'a>> {
        let has_callers =
            !matches!(self.endpoint.mode, Mode::Publish(_)) && !self.endpoint.is_open();
        let clients = self.clients.keys().map(|id| Subject::Client(id));
        let users =
            self.users.keys().filter(|_| self.checks_users()).map(|name| Subject::User(name));
        let callers = clients.chain(users).chain([Subject::Unlisted]).filter(move |_| has_callers);
        callers.chain([Subject::Everyone])
    }

    pub fn facts(&self, subject: Subject) -> Facts {
        match subject {
            Subject::Everyone => self.of_endpoint(),
            Subject::Client(id) => self.of_client(self.endpoint.realm.clients.get(id)),
            Subject::Unlisted => self.of_client(None),
            Subject::User(name) => {
                let user = self.version.config.users.directory.get(name);
                let mut facts =
                    self.of_principal(user.map(|user| &user.principal), self.users.get(name));
                match (user.map(|user| &user.principal.roles), &self.endpoint.guard) {
                    (Some(roles), Some(own)) => facts.extend(guard::of_holder(own, roles)),
                    (Some(roles), None) => {
                        _ = facts.insert("roles".into(), json!(roles).to_string())
                    }
                    (None, _) => {}
                }
                facts.retain(|_, _| self.checks_users());
                facts
            }
        }
    }

    fn of_endpoint(&self) -> Facts {
        let document = &self.version.document;
        let written = document.pointer(&format!("/endpoints/{}", self.endpoint.index));
        let mut facts = Facts::new();
        let is_resolved = |key: &str| {
            ["path", "hosts", "name", "response", "scope", "token", "grants", "policy", "require"]
                .contains(&key)
        };
        for (key, value) in written
            .and_then(Value::as_object)
            .into_iter()
            .flatten()
            .filter(|(key, _)| !is_resolved(key))
        {
            match value.as_object() {
                Some(members) => facts.extend(
                    members
                        .iter()
                        .map(|(name, it)| (format!("{key}.{name}").into(), it.to_string())),
                ),
                None => _ = facts.insert(key.clone().into(), value.to_string()),
            }
        }
        if self.endpoint.is_open() {
            return facts;
        }
        if let Some(own) = &self.endpoint.guard {
            facts.extend(guard::of_endpoint(own));
            facts.extend(guard::trusted_issuers(
                document,
                &[written.and_then(|it| it.get("issuers"))],
            ));
        }
        if !self.is_rewrite() {
            facts.extend(
                ["issuer", "keys"]
                    .iter()
                    .filter_map(|key| Some(((*key).into(), document.get(key)?.to_string()))),
            );
        }
        if matches!(self.endpoint.mode, Mode::Serve(_)) {
            let store =
                ["/store/type", "/store/prefix", "/store/cluster"].map(|at| document.pointer(at));
            facts.insert("store".into(), json!(store).to_string());
            if self.version.config.has_revoke_all {
                facts.insert("tokens that revoke_all has ended".into(), "refused".into());
            }
            let keys: &[&str] = match self.endpoint.mode {
                Mode::Serve(Service::Guard) => &[],
                _ if self.checks_users() => &["guessing", "user_service"],
                _ => &["guessing"],
            };
            facts.extend(
                keys.iter().filter_map(|key| Some(((*key).into(), document.get(key)?.to_string()))),
            );
        }
        facts
    }

    fn of_principal(&self, principal: Option<&Principal>, written: Option<&&Value>) -> Facts {
        let access = match principal {
            _ if !self.has_policy() => return Facts::new(),
            Some(principal) if !principal.enabled => {
                return [(ACCESS.into(), "refused".into())].into();
            }
            None if !self.is_rewrite() => return [(ACCESS.into(), "refused".into())].into(),
            _ => "served",
        };
        let keys: &[&str] = match &self.endpoint.mode {
            Mode::Rewrite(_) => &["expires_at", "allowed_ips", "federated"],
            Mode::Serve(Service::Guard) => &["expires_at", "revoked_before"],
            _ => &[
                "expires_at",
                "allowed_ips",
                "revoked_before",
                "secret",
                "password",
                "public",
                "can_introspect",
                "can_revoke_all",
                "certificate",
                "jwks",
                "federated",
                "exchange",
            ],
        };
        let facts =
            keys.iter().filter_map(|key| Some(((*key).into(), written?.get(key)?.to_string())));
        facts.chain([(ACCESS.into(), access.into())]).collect()
    }

    fn of_client(&self, client: Option<&Client>) -> Facts {
        let principal = client.map(|client| &client.principal);
        let written = principal.and_then(|it| self.clients.get(it.name.as_str()));
        let mut facts = self.of_principal(principal, written);
        if let Some(written) =
            written.filter(|_| self.endpoint.guard.is_none() && self.has_policy())
        {
            let names = ["/federated/issuer", "/exchange/from"].map(|at| written.pointer(at));
            facts.extend(guard::trusted_issuers(&self.version.document, &names));
        }
        if let (Some(own), Some(principal)) = (&self.endpoint.guard, principal) {
            facts.extend(guard::of_holder(own, &principal.roles));
        }
        let gives_tokens =
            matches!(self.endpoint.mode, Mode::Serve(Service::Issue) | Mode::Rewrite(_));
        if !gives_tokens || facts.get(ACCESS).is_some_and(|access| access == "refused") {
            return facts;
        }
        let may_use =
            |grant: &str| self.endpoint.offers(grant) && client.is_none_or(|it| it.may_use(grant));
        let (for_itself, for_users) = (
            may_use(grant::CLIENT_CREDENTIALS)
                || may_use(grant::TOKEN_EXCHANGE) && client.is_some_and(|it| it.exchange.is_some()),
            may_use(grant::PASSWORD) && !self.kinds_of_user.is_empty(),
        );
        let settings = self.endpoint.settings(client);
        if self.has_policy() {
            let grants = Vec::from_iter(
                self.endpoint.grants.iter().filter(|it| may_use(it)).map(String::as_str),
            );
            facts.insert("grants".into(), grants.join(", "));
            if for_itself {
                let roles = principal.map_or(Scope::EMPTY, |principal| &principal.roles);
                facts.insert("roles".into(), json!(roles).to_string());
                facts.extend(scope_facts("a request that", settings.scope, roles));
            }
            for (who, roles) in self.kinds_of_user.iter().filter(|_| for_users) {
                facts.extend(scope_facts(who, settings.scope, roles));
            }
        }
        let refreshes = |has_user| {
            may_use(grant::REFRESH_TOKEN) && settings.token.refresh_for(has_user).is_some()
        };
        let gets_refresh = for_itself && refreshes(false) || for_users && refreshes(true);
        if self.is_rewrite() || for_itself || for_users || may_use(grant::REFRESH_TOKEN) {
            facts.extend(self.response_facts(settings, gets_refresh));
        }
        facts
    }

    fn response_facts(&self, settings: &Settings, gets_refresh: bool) -> Facts {
        let Settings { response, token, .. } = settings;
        let is_rewrite = self.is_rewrite();
        let mut facts = Facts::new();
        for shape in &response.fields {
            let is_there = match shape.field {
                Field::RefreshToken => is_rewrite || gets_refresh,
                Field::ExpiresAt if !is_rewrite => token.lifetime != Lifetime::Never,
                _ => true,
            };
            let is_added = is_rewrite
                && shape.demanded
                && matches!(shape.field, Field::IssuedAt | Field::ExpiresAt);
            let name = format!("{:?}{}", shape.name, if is_added { ", always" } else { "" });
            facts.extend(is_there.then(|| (format!("{} field", shape.field.key()).into(), name)));
        }
        facts.extend(
            response
                .field(Field::ExpiresIn)
                .map(|_| ("expires_in unit".into(), word(response.unit))),
        );
        facts.extend(
            response
                .add
                .iter()
                .map(|(name, value)| (format!("added field {name:?}").into(), value.clone())),
        );
        if is_rewrite {
            facts.extend(
                response
                    .drop
                    .iter()
                    .map(|name| (format!("upstream's field {name:?}").into(), "dropped".into())),
            );
            return facts;
        }
        let about_refresh = response.refresh_fields.iter().filter(|_| gets_refresh);
        facts.extend(
            about_refresh
                .map(|it| (format!("{} field", it.field.key()).into(), format!("{:?}", it.name))),
        );
        let affects_caller = |pointer: &str| {
            (gets_refresh || !pointer.starts_with("/token/refresh"))
                && (token.format == Format::Jwt || pointer != "/token/key")
        };
        let rows =
            settings::token_rows(token).into_iter().filter(|(pointer, _)| affects_caller(pointer));
        facts.extend(rows.map(|(pointer, value)| (settings::dotted(&pointer).into(), value)));
        facts
    }

    fn is_rewrite(&self) -> bool {
        matches!(self.endpoint.mode, Mode::Rewrite(_))
    }

    fn has_policy(&self) -> bool {
        !matches!(&self.endpoint.mode, Mode::Rewrite(rewrite) if !rewrite.enforce_scope)
    }

    fn checks_users(&self) -> bool {
        let gives_tokens =
            matches!(self.endpoint.mode, Mode::Serve(Service::Issue) | Mode::Rewrite(_));
        self.endpoint.guard.is_some()
            || gives_tokens && self.has_policy() && self.endpoint.offers(grant::PASSWORD)
    }
}

/// What the scope policy decides for each kind of request.
fn scope_facts(who: &str, policy: Policy, roles: &Scope) -> Vec<(Cow<'static, str>, String)> {
    let (own, foreign): (Scope, Scope) =
        (roles.names().take(1).collect(), [NOT_A_ROLE].into_iter().collect());
    let mut requests =
        vec![("names no scope", None), ("names a scope outside the roles", Some(&foreign))];
    if own != *roles {
        requests.push(("names some of the roles", Some(&own)));
    }
    let fact = |(kind, requested): (&str, Option<&Scope>)| {
        let answer = match policy.decide(requested, roles).granted {
            Err(_) => "refused",
            Ok(None) => "a token without scope",
            Ok(Some(_)) if roles.is_empty() => "an empty scope",
            Ok(Some(scope)) if scope == *roles => "all the roles",
            Ok(Some(scope)) if scope.is_empty() => "the part within the roles",
            Ok(Some(_)) => "what it names",
        };
        (format!("{who} {kind}").into(), answer.into())
    };
    requests.into_iter().map(fact).collect()
}
