//! A `rewrite` endpoint's own settings.

use std::time::Duration;

use crate::{request::Rules, response::Field, scope::Scope, time::Lifetime};

#[derive(Clone)]
pub struct Rewrite {
    pub enforce_scope: bool,
    /// Where the upstream's response has the fields that do not have their standard names.
    pub fields: Vec<(Field, Source)>,
    pub expires_in_unit: UpstreamUnit,
    pub scope_separator: Option<String>,
    pub default_lifetime: Option<Lifetime>,
    pub always_granted: Scope,
    pub on_excess_scope: OnExcessScope,
    pub request_format: RequestFormat,
    pub ignores_username_case: bool,
    pub(crate) accepts_scope: bool,
    /// The endpoint lists an extension grant, which may authenticate clients in its own way.
    pub(crate) offers_extension: bool,
    pub(crate) reuse: Option<Duration>,
    pub max_body: usize,
    /// In milliseconds.
    pub body_timeout: u64,
    /// Present during a dry run, when the other fields enforce nothing.
    pub(crate) dry_run: Option<Box<DryRun>>,
}

/// The settings that a `rewrite` endpoint would enforce without its `dry_run`.
#[derive(Clone)]
pub(crate) struct DryRun {
    pub rewrite: Rewrite,
    pub rules: Rules,
}

impl Rewrite {
    pub fn body_timeout(&self) -> Duration {
        Duration::from_millis(self.body_timeout)
    }

    /// Turns these settings and `rules` into those of a dry run, which keeps only the limits on size
    /// and time.
    pub(crate) fn start_dry_run(&mut self, rules: &mut Rules) {
        self.dry_run = Some(Box::new(DryRun { rewrite: self.clone(), rules: *rules }));
        (self.enforce_scope, rules.is_exact, rules.allow_query) = (false, false, true);
    }

    /// Whether the endpoint may answer from its cache, without calling the upstream.
    pub fn reuses(&self) -> bool {
        self.reuse.is_some()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum UpstreamUnit {
    #[default]
    Seconds,
    Milliseconds,
    EpochSeconds,
    EpochMilliseconds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum OnExcessScope {
    #[default]
    Withhold,
    Report,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum RequestFormat {
    /// A URL-encoded form, which RFC 6749 obliges every server to accept.
    #[default]
    Form,
    AsSent,
}

/// Where a field is: a member's name, or the steps of a JSON pointer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source(pub Vec<String>);

impl Source {
    pub fn parse(text: &str) -> Self {
        // RFC 6901 §4.
        let unescape = |step: &str| step.replace("~1", "/").replace("~0", "~");
        Self(
            text.strip_prefix('/').map_or_else(
                || vec![text.into()],
                |steps| steps.split('/').map(unescape).collect(),
            ),
        )
    }
}
