//! The documents that describe what guards protect (RFC 9728).

use serde_json::json;

use super::{Resolver, trust::NO_URL};
use crate::{
    config::{
        file::{self, ModeName},
        read::At,
    },
    endpoint::Guard,
    response::Reply,
    scope::Scope,
    text::split_url,
};

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

impl Resolver<'_> {
    /// Builds the document of RFC 9728 §2. Each guard in `guards` is paired with whether it accepts
    /// the filter's own tokens.
    pub fn resource_metadata(
        &mut self,
        written: &file::Endpoint,
        guards: &[(bool, &Guard)],
        at: &At,
    ) -> Reply {
        let resource = written.resource.as_deref().unwrap_or_default();
        match split_url(resource) {
            _ if written.resource.is_none() => {
                self.report.missing(at.key("resource"), "this is required; add the API's URL")
            }
            None => self.report.error(at.key("resource"), NO_URL),
            Some((.., path)) => {
                let usual = format!("{WELL_KNOWN}{}", path.trim_end_matches('/'));
                if written.path.as_ref().is_some_and(|path| path.contains('*')) {
                    self.report.error(
                        at.key("path"),
                        format!("challenges must name one place; write {usual}"),
                    );
                }
            }
        }
        let own =
            Vec::from_iter(guards.iter().filter(|(_, guard)| is_among(resource, &guard.audiences)));
        if own.is_empty() {
            self.report.warn(
                at.key("resource"),
                "no guard has this audience, so no challenge points here",
            );
        }
        let ours = self
            .file
            .issuer
            .as_deref()
            .filter(|_| own.is_empty() || own.iter().any(|(takes_ours, _)| *takes_ours));
        let others =
            own.iter().flat_map(|(_, guard)| &guard.issuers).map(|it| it.rules.issuer.as_str());
        let mut servers = Vec::new();
        for server in ours.into_iter().chain(others) {
            if !servers.contains(&server) {
                servers.push(server);
            }
        }
        if let Some(names) = &written.authorization_servers {
            servers =
                self.chosen_servers(names.as_slice(), &servers, &at.key("authorization_servers"));
        }
        let rules = own.iter().flat_map(|(_, guard)| guard.require.iter().flatten());
        let scopes: Scope =
            rules.flat_map(|it| it.any_scope.names().chain(it.all_scopes.names())).collect();
        let mut document = json!({
            "resource": resource,
            "authorization_servers": servers,
            "scopes_supported": Vec::from_iter(scopes.names()),
            "bearer_methods_supported": ["header"],
        });
        // RFC 9728 §3.2: members with no values are omitted.
        if let Some(members) = document.as_object_mut() {
            members.retain(|_, value| value.as_array().is_none_or(|list| !list.is_empty()));
            let mut bindings = self.bindings();
            let is_required =
                !own.is_empty() && own.iter().all(|(_, guard)| guard.requires_binding);
            bindings.dpop |= is_required;
            members.extend(bindings.metadata());
            if is_required && !bindings.certificate {
                members.insert("dpop_bound_access_tokens_required".into(), true.into());
            }
        }
        Reply::public(document.to_string().into())
    }

    /// Looks up the issuers that `names` refers to. Each must be in `taken`, the issuers whose
    /// tokens the guards accept.
    fn chosen_servers<'s>(&mut self, names: &[String], taken: &[&'s str], at: &At) -> Vec<&'s str> {
        let mut chosen = Vec::new();
        for name in names {
            let issuer = match name.as_str() {
                "self" => self.file.issuer.clone(),
                _ => match self.trusted_issuer(name, at) {
                    Some(trusted) => Some(trusted.rules.issuer.clone()),
                    None => continue,
                },
            };
            match taken.iter().find(|it| issuer.as_deref() == Some(it)) {
                Some(server) => chosen.push(*server),
                None => self.report.error(
                    at,
                    format!("no guard of this resource takes the tokens of {name:?}; remove it"),
                ),
            }
        }
        chosen
    }
}

/// Whether `resource` is one of `audiences`. Trailing slashes are ignored, because some clients add
/// a slash to a bare origin, and some remove it.
fn is_among(resource: &str, audiences: &[String]) -> bool {
    audiences.iter().any(|it| it.trim_end_matches('/') == resource.trim_end_matches('/'))
}

pub fn metadata_url(endpoint: &file::Endpoint, audiences: &[String]) -> Option<String> {
    let resource =
        endpoint.resource.as_ref().filter(|_| endpoint.mode == Some(ModeName::ResourceMetadata))?;
    let (scheme, authority, _) = split_url(resource).filter(|_| is_among(resource, audiences))?;
    Some([scheme, authority, endpoint.path.as_ref()?].concat())
}
