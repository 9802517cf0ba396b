//! A configured path, with everything that a request to it needs already worked out.

mod guard;
mod pattern;
mod routes;
mod spelling;
mod tokens;
mod upstream;

use std::rc::Rc;

pub use crate::{binding::Binding, request::grant};
pub(crate) use guard::{BoundToken, CachedToken, LatestJwt, NameLookup, is_same_header};
pub use guard::{ForwardToken, Guard, Part, Rule};
pub use pattern::Pattern;
pub use routes::{MATCHED, REQUEST_ONLY, Routes, Unmatched};
pub use tokens::{Format, RefreshSettings, TokenSettings};
pub(crate) use upstream::DryRun;
pub use upstream::{OnExcessScope, RequestFormat, Rewrite, Source, UpstreamUnit};

use crate::{
    binding::PublicUrl,
    error::{Code, Error},
    principal::{Client, Realm},
    request::Rules,
    response::{Reply, Shape},
    scope::Policy,
};

pub struct Endpoint {
    /// The endpoint's position in the configuration's `endpoints` list.
    pub index: usize,
    /// The name that the endpoint has in the names of its counters.
    pub name: String,
    /// The path as written in the configuration.
    pub path: String,
    pub mode: Mode,
    pub rules: Rules,
    pub realm: Rc<Realm>,
    pub grants: Vec<String>,
    /// The settings for a client that has no layer of its own.
    pub defaults: Settings,
    /// The settings for each distinct client layer of the realm, indexed by [`Client::layer`].
    pub by_layer: Vec<Settings>,
    /// Present when the mode is [`Service::Guard`], which includes `open` endpoints.
    pub guard: Option<Guard>,
    /// The headers that no caller may send here: the identity headers of every guard whose paths
    /// overlap this endpoint's. An `open` endpoint has those of all guards, and the headers that
    /// override a path.
    pub(crate) reserved_headers: Vec<String>,
    /// Where clients reach the endpoint. If it is empty, the request's own host counts.
    pub(crate) public_urls: Vec<PublicUrl>,
}

pub enum Mode {
    /// The filter answers a client's request itself.
    Serve(Service),
    Rewrite(Box<Rewrite>),
    /// A fixed public document.
    Publish(Reply),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Issue,
    Introspect,
    Revoke,
    /// A guard answers only the requests that it refuses. Its settings are in [`Endpoint::guard`].
    Guard,
    RevokeAll,
}

/// The settings that result from merging the layers.
pub struct Settings {
    pub response: Shape,
    pub scope: Policy,
    pub token: TokenSettings,
}

impl Endpoint {
    pub fn settings(&self, client: Option<&Client>) -> &Settings {
        self.layer(client.and_then(|client| client.layer))
    }

    pub fn layer(&self, layer: Option<usize>) -> &Settings {
        layer.and_then(|layer| self.by_layer.get(layer)).unwrap_or(&self.defaults)
    }

    pub(crate) fn issues(&self) -> bool {
        matches!(self.mode, Mode::Serve(Service::Issue))
    }

    /// Whether the endpoint's `mode` is `open`.
    pub fn is_open(&self) -> bool {
        self.guard.as_ref().is_some_and(|guard| guard.is_open)
    }

    /// Whether the endpoint only records what it would refuse.
    pub fn is_dry_run(&self) -> bool {
        match &self.mode {
            Mode::Rewrite(rewrite) => rewrite.dry_run.is_some(),
            _ => self.guard.as_ref().is_some_and(|guard| guard.is_dry_run),
        }
    }

    /// Whether a request that bypassed this endpoint would reach an upstream unchecked.
    pub fn protects_a_server(&self) -> bool {
        matches!(self.mode, Mode::Rewrite(_)) || self.guard.is_some() && !self.is_open()
    }

    /// Whether a header that a caller sent could be mistaken for a guard's identity header.
    pub fn reserves(&self, header: &str) -> bool {
        self.reserved_headers.iter().any(|own| is_same_header(own, header))
    }

    pub fn offers(&self, grant: &str) -> bool {
        self.grants.iter().any(|offered| offered == grant)
    }

    pub fn require_grant(&self, grant: &str) -> Result<(), Error> {
        if self.offers(grant) {
            return Ok(());
        }
        let offered = self.grants.join(", ");
        Err(Code::UnsupportedGrantType.because(format!("this endpoint offers: {offered}")))
    }
}
