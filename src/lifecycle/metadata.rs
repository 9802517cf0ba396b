//! The authorization server's metadata (RFC 8414).

use serde_json::{Map, Value};

use crate::{binding::Bindings, keys::PublicAlgorithm};

/// What is configured for one realm, with each endpoint as its path.
pub struct Offer<'a> {
    pub token: Option<&'a str>,
    pub introspection: Option<&'a str>,
    pub revocation: Option<&'a str>,
    pub jwks: Option<&'a str>,
    pub grants: Vec<&'a str>,
    pub has_public_clients: bool,
}

/// The scheme and authority of `issuer`, if it is a URL that RFC 8414 §2 allows. Plain HTTP is
/// accepted too.
pub fn origin(issuer: &str) -> Option<&str> {
    let rest = issuer.strip_prefix("https://").or_else(|| issuer.strip_prefix("http://"))?;
    let authority =
        rest.split('/').next().filter(|it| !it.is_empty() && !issuer.contains(['?', '#', ' ']))?;
    issuer.get(..issuer.len() - rest.len() + authority.len())
}

pub fn document(issuer: &str, offer: &Offer) -> Vec<u8> {
    document_with(issuer, offer, &[], Bindings::default())
}

/// Builds the metadata. `other_methods` are the client authentication methods that use no secret.
pub(crate) fn document_with(
    issuer: &str,
    offer: &Offer,
    other_methods: &[&str],
    bindings: Bindings,
) -> Vec<u8> {
    let url = |path: &str| Value::from([origin(issuer).unwrap_or_default(), path].concat());
    let mut members = Map::new();
    members.insert("issuer".into(), issuer.into());
    // RFC 8414 requires this member, and forbids an empty list. The filter has no login page, so it
    // supports no real response type.
    members.insert("response_types_supported".into(), ["none"].into());
    // The MCP SDKs discard a document without `authorization_endpoint`, and then guess where to
    // send their secret.
    members.extend(offer.token.map(|path| ("authorization_endpoint".into(), url(path))));
    members.insert("grant_types_supported".into(), offer.grants.clone().into());
    members.extend(offer.jwks.map(|path| ("jwks_uri".into(), url(path))));
    for (name, path, takes_public) in [
        ("token", offer.token, true),
        ("introspection", offer.introspection, false),
        ("revocation", offer.revocation, true),
    ] {
        let Some(path) = path else { continue };
        let mut methods = vec!["client_secret_basic", "client_secret_post"];
        methods.extend(other_methods);
        if other_methods.contains(&"private_key_jwt") {
            members.insert(
                format!("{name}_endpoint_auth_signing_alg_values_supported"),
                PublicAlgorithm::names().into(),
            );
        }
        methods.extend((takes_public && offer.has_public_clients).then_some("none"));
        members.insert(format!("{name}_endpoint"), url(path));
        members.insert(format!("{name}_endpoint_auth_methods_supported"), methods.into());
    }
    members.extend(bindings.metadata());
    Value::from(members).to_string().into()
}
