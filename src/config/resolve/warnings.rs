//! Warnings of settings that can match nothing, or that let in more than they seem to.

use std::rc::Rc;

use super::Resolver;
use crate::{config::read::At, trust::TrustedIssuer};

impl Resolver<'_> {
    /// Warns that an ID token could pass as an access token. Call this for issuers whose tokens are
    /// accepted somewhere without a scope, because an ID token has no scope.
    pub fn warn_of_untyped_jwts(&mut self, issuers: &[Rc<TrustedIssuer>]) {
        for issuer in issuers.iter().filter(|it| it.keys.is_some()) {
            let written = self.file.trusted_issuers.as_ref().and_then(|all| all.get(&issuer.name));
            let path = format!("trusted_issuers.{}.jwt_type", issuer.name.escape_debug());
            if written.is_some_and(|it| it.jwt_type.is_none()) {
                self.report.warn(path, "this is unset and a JWT without scope would pass, so an ID token that does not show what it is passes too; set \"at+jwt\" if the issuer types its access tokens so, or else require a scope or set \"access\"");
            }
        }
    }

    /// Warns that an introspected refresh token could pass as an access token. Only a guard's
    /// issuers need this, because a token exchange refuses any answer without an audience.
    pub fn warn_of_untyped_answers(&mut self, issuers: &[Rc<TrustedIssuer>]) {
        for issuer in issuers {
            let written = self.file.trusted_issuers.as_ref().and_then(|all| all.get(&issuer.name));
            if written
                .and_then(|it| it.introspection.as_ref())
                .is_some_and(|it| it.untyped.is_none())
            {
                let path =
                    format!("trusted_issuers.{}.introspection.untyped", issuer.name.escape_debug());
                self.report.warn(path, "this is unset, so an answer with neither aud nor token_type passes, and from some servers that is a refresh token; set \"refuse\", or \"accept\" if its access tokens get such answers");
            }
        }
    }

    pub fn warn_of_dry_run(&mut self, endpoint: &At) {
        self.report.warn(endpoint.key("dry_run"), "this endpoint protects nothing while this is on; remove it once `tokenwright report` shows no harm");
        if self.file.audit == Some(false) {
            self.warn_once("audit", "audit".into(), "a dry run then leaves only counters, and nothing for `tokenwright report`; remove this");
        }
    }

    pub fn warn_of_wildcards(&mut self, names: &[String], at: &At, fix: &str) {
        if names.iter().any(|name| name.contains('*')) {
            self.report.warn(at, format!("'*' is no wildcard here; {fix}"));
        }
    }

    /// Warns of a claim name such as `a.b`, which was probably meant as a path to a nested claim.
    /// URLs, which Auth0 uses as claim names, are exempt.
    pub fn warn_of_dotted_name(&mut self, claim: &str, at: &At) {
        if claim.contains('.') && !claim.contains([':', '/']) {
            let pointer = claim.replace('.', "/");
            self.report.warn(at, format!("this is one claim with a dot in its name; for a nested one write /{pointer}, or else /{claim}"));
        }
    }
}
