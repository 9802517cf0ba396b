//! `rewrite` mode: the policy runs before the upstream, and its answer is reshaped after.

mod body;
mod fields;
mod forward;
mod passing;
mod reshape;
mod values;

pub use body::Encoding;
pub use fields::Source;
pub use forward::{Edit, Expectation, Forward};
pub use passing::{Verdict, is_foreign};
pub(crate) use values::asserted_client;

use crate::{Error, response::Field, scope::Scope, time::Lifetime};

pub struct Rewrite {
    pub enforce_scope: bool,
    /// Where the upstream keeps the fields that do not have their standard name.
    pub fields: Vec<(Field, Source)>,
    pub expires_in_unit: UpstreamUnit,
    pub scope_separator: Option<String>,
    pub default_lifetime: Option<Lifetime>,
    pub always_granted: Scope,
    pub on_excess_scope: OnExcessScope,
    pub request_format: RequestFormat,
    pub(crate) ignores_username_case: bool,
    pub(crate) accepts_scope: bool,
    /// The endpoint lists a grant that may authenticate in a way of its own.
    pub(crate) offers_extension: bool,
    pub max_body: usize,
    pub body_timeout: u64,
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
    /// The one that RFC 6749 obliges every server to read.
    #[default]
    Form,
    AsSent,
}

impl Rewrite {
    pub fn check_size(&self, size: usize) -> Result<(), Error> {
        if size <= self.max_body {
            return Ok(());
        }
        Err(Error::withheld(format!(
            "its body is over {} bytes (upstream.max_body)",
            self.max_body
        )))
    }
}
