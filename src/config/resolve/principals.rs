//! Clients, policies and users.

use std::{collections::HashMap, rc::Rc, time::Duration};

use ipnet::IpNet;

use super::{
    Resolver,
    layers::{Layer, Level},
    secretless::has_secretless_auth,
};
use crate::{
    config::{
        file::{self, LiteralOr, ModeName},
        read::At,
        report::nearest,
        values::{OneOrMany, Word},
    },
    endpoint::grant,
    principal::{Client, Credential, Password, Principal, Realm, Throttle, User, Users, digest},
    time::{Timestamp, whole_millis},
};

/// A realm, with the layers that take precedence over an endpoint's own layer.
pub struct RealmLayers<'a> {
    pub realm: Rc<Realm>,
    /// The layer with the policy's `token` settings. It is empty for the ACL.
    pub policy: Layer<'a>,
    /// The distinct client layers, indexed by [`Client::layer`].
    pub clients: Vec<Layer<'a>>,
}

impl<'a> Resolver<'a> {
    /// Resolves every realm: the ACL first, then each policy.
    pub fn realms(&mut self) -> Vec<RealmLayers<'a>> {
        let mut realms = vec![self.realm(None, &self.file.clients, None, &At::Root)];
        let policies = At::Root.key("policies");
        for (name, policy) in self.file.policies.iter().flatten() {
            if !self.endpoints().any(|endpoint| endpoint.policy.as_ref() == Some(name)) {
                self.report
                    .warn(policies.key(name), "no endpoint names this policy, so it has no effect");
            }
            realms.push(self.realm(
                Some(name),
                &policy.clients,
                policy.token.as_deref(),
                &policies.key(name),
            ));
        }
        realms
    }

    pub fn users(&mut self, realms: &[RealmLayers]) -> Users {
        let passwords = self.file.passwords.as_ref();
        let percent =
            passwords.and_then(|it| it.max_worker_percent).map_or(20, |percent| percent.0);
        let remember = passwords
            .and_then(|it| it.remember)
            .map_or(Duration::from_mins(5), |remember| remember.0);
        let mut users = Users::new(Throttle::new(percent, whole_millis(remember)));
        users.service = self.user_service();
        let list = At::Root.key("users");
        let rewrites = self.endpoints().any(|endpoint| endpoint.mode == Some(ModeName::Rewrite));
        let issues = self.endpoints().any(|endpoint| endpoint.mode == Some(ModeName::Issue));
        for (index, user) in self.file.users.iter().flatten().enumerate() {
            let at = list.index(index);
            let Some(name) = &user.name else { continue };
            // An entry that only blocks the tokens of a user from `user_service` or a trusted
            // issuer needs no password.
            let is_only_blocked =
                (users.service.is_some() || !self.trusted.is_empty()) && user.blocks_tokens();
            if user.password.is_none() && issues && !rewrites && !is_only_blocked {
                self.report.missing(
                    at.key("password"),
                    "an issue endpoint needs the user's password; add it",
                );
            }
            // RFC 9700 §4.15.
            if issues && realms.iter().any(|layers| layers.realm.clients.get(name).is_some()) {
                self.report.warn(
                    at.key("name"),
                    "a client has this name too, so a token's sub does not tell them apart",
                );
            }
            let password = user
                .password
                .as_ref()
                .and_then(|password| self.password(password, &at.key("password")));
            if let Some((Password::Hashed(hash), text)) = &password {
                users.decoys.push(hash.clone());
                users.decoy_key = digest(&[users.decoy_key.as_slice(), text].concat());
            }
            let principal = principal(
                name,
                &user.roles,
                user.enabled,
                user.expires_at,
                user.revoked_before,
                &user.allowed_ips,
            );
            if !users
                .directory
                .insert(name, User { principal, password: password.map(|(password, _)| password) })
            {
                self.report
                    .error(at.key("name"), format!("duplicate name {name:?}; list each user once"));
            }
        }
        users
    }

    fn realm(
        &mut self,
        policy: Option<&String>,
        clients: &'a Option<Vec<file::Client>>,
        token: Option<&'a file::Token>,
        at: &At,
    ) -> RealmLayers<'a> {
        let mut realm = Realm { policy: policy.cloned(), ..Realm::default() };
        let (mut layers, mut layer_of) = (Vec::new(), HashMap::new());
        let modes: Vec<ModeName> =
            (self.endpoints().filter(|endpoint| endpoint.policy.as_ref() == policy))
                .filter_map(|endpoint| endpoint.mode)
                .collect();
        let authenticates = |mode: &ModeName| {
            matches!(
                mode,
                ModeName::Issue | ModeName::Introspect | ModeName::Revoke | ModeName::RevokeAll
            )
        };
        let needs_secret = modes.iter().any(authenticates) && !modes.contains(&ModeName::Rewrite);
        let list = at.key("clients");
        for (index, written) in clients.iter().flatten().enumerate() {
            let at = list.index(index);
            let Some(id) = &written.id else { continue };
            if policy.is_some() && written.token.is_some() {
                self.report.warn(
                    at.key("token"),
                    "this has no effect in a policy; move it to the policy's token",
                );
            }
            self.check_client(written, &at);
            let own = (
                written.response.as_deref(),
                written.scope.as_ref(),
                written.token.as_deref().filter(|_| policy.is_none()),
            );
            let layer = (own != (None, None, None)).then(|| {
                *layer_of.entry(own).or_insert_with(|| {
                    layers.push(self.layer(Level::Client, &at, own.0, own.1, own.2));
                    layers.len() - 1
                })
            });
            let client = Client {
                principal: principal(
                    id,
                    &written.roles,
                    written.enabled,
                    written.expires_at,
                    written.revoked_before,
                    &written.allowed_ips,
                ),
                credential: self.credential(written, needs_secret, &at),
                grants: written
                    .grants
                    .as_ref()
                    .map(|grants| self.client_grants(grants, written, &at.key("grants"))),
                can_introspect: written.can_introspect.unwrap_or(false),
                can_revoke_all: written.can_revoke_all.unwrap_or(false),
                layer,
                secretless: self.secretless(written, modes.iter().any(authenticates), &at),
                exchange: self.exchange(written, &at),
            };
            realm.has_other_proofs |= client.secretless.is_some();
            for identity in client.secretless.iter().flat_map(|secretless| secretless.identities())
            {
                realm.identities.entry(identity).or_default().push(id.clone());
            }
            if !realm.clients.insert(id, client) {
                self.report
                    .error(at.key("id"), format!("duplicate id {id:?}; list each client once"));
            }
        }
        RealmLayers {
            realm: Rc::new(realm),
            policy: self.layer(Level::Policy, at, None, None, token),
            clients: layers,
        }
    }

    fn check_client(&mut self, client: &file::Client, at: &At) {
        for (key, can) in
            [("can_introspect", client.can_introspect), ("can_revoke_all", client.can_revoke_all)]
        {
            if client.public == Some(true) && can == Some(true) {
                self.report
                    .error(at.key(key), "anyone can name a public client; give this one a secret");
            }
        }
        let refreshes = client.token.as_ref().is_some_and(|token| token.refresh_on().is_some());
        if refreshes
            && client
                .grants
                .as_ref()
                .is_some_and(|grants| grants.iter().all(|it| it.0 != grant::REFRESH_TOKEN))
        {
            self.report.warn(
                at.key("token").key("refresh"),
                "this has no effect unless grants lists refresh_token",
            );
        }
    }

    fn credential(&mut self, client: &file::Client, needs_secret: bool, at: &At) -> Credential {
        let at = at.key("secret");
        let is_dash =
            matches!(&client.secret, Some(OneOrMany::One(LiteralOr::Literal(text))) if text == "-");
        if client.public == Some(true) {
            if client.secret.is_some() && !is_dash {
                self.report
                    .error(at, "a public client has no secret; remove it, or remove \"public\"");
            }
            return Credential::Public;
        }
        if is_dash {
            self.report.error(at, "\"-\" is no secret; give a real one, or set \"public\": true");
        } else if client.secret.is_none() && needs_secret && !has_secretless_auth(client) {
            self.report.missing(
                at,
                "an issue endpoint needs the client's secret; add it, or set \"public\": true",
            );
        }
        Credential::Secrets(match &client.secret {
            None => Vec::new(),
            Some(OneOrMany::One(secret)) => self.client_secret(secret, &at).into_iter().collect(),
            Some(OneOrMany::Many(secrets)) => secrets
                .iter()
                .enumerate()
                .filter_map(|(index, it)| self.client_secret(it, &at.index(index)))
                .collect(),
        })
    }

    fn client_grants(&mut self, grants: &[Word], client: &file::Client, at: &At) -> Vec<String> {
        for (index, Word(name)) in grants.iter().enumerate() {
            self.check_grant_name(name, &at.index(index));
            if name == grant::CLIENT_CREDENTIALS && client.public == Some(true) {
                self.report.error(
                    at.index(index),
                    "a public client cannot use client_credentials; give it a secret",
                );
            }
        }
        grants.iter().map(|grant| grant.0.clone()).collect()
    }

    /// Refuses only a name that looks like a typo of a standard grant, because servers may have
    /// grants of their own.
    pub fn check_grant_name(&mut self, name: &str, at: &At) {
        let standard = [
            grant::CLIENT_CREDENTIALS,
            grant::PASSWORD,
            grant::REFRESH_TOKEN,
            grant::AUTHORIZATION_CODE,
        ];
        if let Some(meant) = nearest(name, standard)
            .filter(|meant| (1..=2).contains(&strsim::levenshtein(meant, name)))
        {
            self.report.error(at, format!("unknown grant type; did you mean \"{meant}\"?"));
        }
    }
}

fn principal(
    name: &str,
    roles: &Option<Vec<Word>>,
    enabled: Option<bool>,
    expires_at: Option<Timestamp>,
    revoked_before: Option<Timestamp>,
    allowed_ips: &Option<OneOrMany<IpNet>>,
) -> Principal {
    Principal {
        name: name.to_owned(),
        roles: roles.iter().flatten().map(|role| role.0.as_str()).collect(),
        enabled: enabled.unwrap_or(true),
        expires_at: expires_at.unwrap_or(Timestamp::NEVER),
        revoked_before: revoked_before.unwrap_or_default(),
        allowed_ips: allowed_ips.as_ref().map(|ips| ips.as_slice().to_vec()).unwrap_or_default(),
    }
}
