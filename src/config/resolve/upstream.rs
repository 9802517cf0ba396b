//! A `rewrite` endpoint's own settings.

use super::{Resolver, endpoints::BODY_TIMEOUT};
use crate::{
    config::{file, read::At},
    endpoint::{Rewrite, Source},
    principal::Realm,
    request::grant,
    response::Field,
    time::whole_millis,
};

impl Resolver<'_> {
    pub fn rewrite(&mut self, endpoint: &file::Endpoint, realm: &Realm, at: &At) -> Rewrite {
        let unset = file::Upstream::default();
        let upstream = endpoint.upstream.as_ref().unwrap_or(&unset);
        let sees_a_principal =
            !realm.clients.is_empty() || self.file.users.iter().flatten().next().is_some();
        let enforce_scope = endpoint.enforce_scope.unwrap_or(sees_a_principal);
        let idle = [
            ("scope", endpoint.scope.is_some()),
            ("grants", endpoint.grants.is_some()),
            ("upstream.always_granted", upstream.always_granted.is_some()),
            ("upstream.ignore_username_case", upstream.ignore_username_case.is_some()),
            ("upstream.on_excess_scope", upstream.on_excess_scope.is_some()),
        ];
        for (key, _) in idle.into_iter().filter(|(_, is_set)| *is_set && !enforce_scope) {
            self.report.warn(
                at.key(key),
                "this has no effect while enforce_scope is off; list a client, or turn it on",
            );
        }
        let grants = endpoint.grants.as_ref().map(|it| it.as_slice()).unwrap_or_default();
        let extensions = grants.iter().filter(|name| grant::is_extension(&name.0)).count();
        if enforce_scope && extensions > 0 && extensions == grants.len() {
            let message = "this is the whole list, so client_credentials, password, authorization_code and refresh_token are off; add those that clients use";
            self.report.warn(at.key("grants"), message);
        }
        let at = at.key("upstream");
        Rewrite {
            enforce_scope,
            fields: upstream
                .fields
                .as_ref()
                .map(|fields| self.sources(fields, &at.key("fields")))
                .unwrap_or_default(),
            expires_in_unit: upstream.expires_in_unit.unwrap_or_default(),
            scope_separator: upstream.scope_separator.as_ref().map(|separator| separator.0.clone()),
            default_lifetime: upstream.default_lifetime,
            always_granted: upstream
                .always_granted
                .iter()
                .flatten()
                .map(|scope| scope.0.as_str())
                .collect(),
            on_excess_scope: upstream.on_excess_scope.unwrap_or_default(),
            request_format: upstream.request_format.unwrap_or_default(),
            ignores_username_case: upstream.ignore_username_case.unwrap_or(false),
            accepts_scope: upstream.accepts_scope.unwrap_or(true),
            offers_extension: extensions > 0,
            reuse: upstream.reuse.map(|it| it.0).filter(|window| !window.is_zero()),
            max_body: upstream.max_body.map_or(256 * 1024, |size| size.0 as usize),
            body_timeout: whole_millis(upstream.body_timeout.map_or(BODY_TIMEOUT, |wait| wait.0)),
            dry_run: None,
        }
    }

    fn sources(&mut self, fields: &file::UpstreamFields, at: &At) -> Vec<(Field, Source)> {
        let mut sources: Vec<(Field, Source)> = Vec::new();
        for field in Field::ALL {
            let written = match field {
                Field::AccessToken => &fields.access_token,
                Field::TokenType => &fields.token_type,
                Field::ExpiresIn => &fields.expires_in,
                Field::RefreshToken => &fields.refresh_token,
                Field::Scope => &fields.scope,
                Field::IssuedAt => &fields.issued_at,
                Field::ExpiresAt => &fields.expires_at,
            };
            let Some(source) = written.as_deref().map(Source::parse) else { continue };
            let overlaps =
                |other: &Source| other.0.starts_with(&source.0) || source.0.starts_with(&other.0);
            if let Some((other, _)) = sources.iter().find(|(_, other)| overlaps(other)) {
                self.report.error(
                    at.key(field.key()),
                    format!("{} is read from here too; give each its own place", other.key()),
                );
            }
            sources.push((field, source));
        }
        sources
    }
}
