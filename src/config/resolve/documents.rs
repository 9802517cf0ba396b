//! The public documents, which are written once at load.

use super::{Resolver, principals::RealmLayers};
use crate::{
    config::{
        file::{self, ModeName},
        read::At,
    },
    endpoint::grant,
    keys,
    lifecycle::metadata::{self, Offer},
    principal::{Client, Identity, SecretlessAuth},
    response::Reply,
};

impl<'a> Resolver<'a> {
    pub fn jwks(&mut self, at: &At) -> Reply {
        if self.file.keys.iter().flatten().filter_map(|key| key.algorithm).all(|it| it.is_hmac()) {
            self.report.warn(at, "there is no public key to show; HMAC keys are never published");
        }
        Reply::public(keys::jwks(&self.keys))
    }

    /// Builds the RFC 8414 metadata, which names the realm's first endpoint of each kind that has a
    /// path without `*`.
    pub fn metadata(&mut self, layers: &RealmLayers<'a>, at: &At) -> Reply {
        let issuer = self.file.issuer.as_deref().unwrap_or_default();
        if metadata::origin(issuer).is_none() {
            self.report.missing(
                "issuer",
                "metadata needs an issuer that is a URL, such as \"https://auth.example.com\"",
            );
        }
        let realm = &layers.realm;
        let first = |mode| {
            let is_ours = |it: &&file::Endpoint| {
                it.mode == Some(mode) && (it.policy == realm.policy || mode == ModeName::Jwks)
            };
            self.endpoints()
                .filter(is_ours)
                .find(|it| it.path.as_ref().is_some_and(|path| !path.contains('*')))
        };
        let path = |mode| first(mode).and_then(|endpoint| endpoint.path.as_deref());
        let is_usable = |grant: &&str| {
            let may_use = |client: &Client| {
                client.may_use(grant)
                    && (*grant != grant::TOKEN_EXCHANGE || client.exchange.is_some())
            };
            realm.clients.all().any(may_use) && (*grant != grant::PASSWORD || self.has_users())
        };
        let offered = first(ModeName::Issue).map(|endpoint| self.offered_grants(endpoint, layers));
        let offer = Offer {
            token: path(ModeName::Issue),
            introspection: path(ModeName::Introspect),
            revocation: path(ModeName::Revoke),
            jwks: path(ModeName::Jwks),
            grants: offered.into_iter().flatten().filter(is_usable).collect(),
            has_public_clients: realm.clients.all().any(|client| client.is_public()),
        };
        let bindings =
            first(ModeName::Issue).map(|it| self.bindings_at(it, layers)).unwrap_or_default();
        if offer.token.is_none() {
            self.report.warn(
                at,
                "there is no issue endpoint with the same policy and a fixed path to describe",
            );
        }
        let any = |test: &dyn Fn(&SecretlessAuth) -> bool| {
            realm.clients.all().filter_map(|it| it.secretless.as_deref()).any(test)
        };
        let is_pin = |it: &Identity| matches!(it, Identity::Sha256(_));
        let methods = [
            ("tls_client_auth", any(&|it| !it.certificates.iter().all(is_pin))),
            ("self_signed_tls_client_auth", any(&|it| it.certificates.iter().any(is_pin))),
            ("private_key_jwt", any(&|it| it.keys.is_some() || it.federated.is_some())),
        ];
        let methods = Vec::from_iter(
            methods.into_iter().filter_map(|(name, is_used)| is_used.then_some(name)),
        );
        Reply::public(metadata::document_with(issuer, &offer, &methods, bindings))
    }
}
