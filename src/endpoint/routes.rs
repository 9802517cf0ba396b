//! Finding a request's endpoint. This code runs for all of the proxy's traffic.
//!
//! The `spelling` module defines the *readings* of a path.

use std::{cell::LazyCell, rc::Rc};

use super::{Endpoint, Pattern, spelling};
use crate::Error;

/// The prefix of a plugin's `root_id` that lists the words which Envoy's matcher, in front of the
/// filter, looks for in a path.
pub const MATCHED: &str = "matched:";

/// The VM configuration of a plugin for which Envoy makes no response callbacks. Only guards can
/// work so. It also keeps Envoy from sharing that VM with a plugin that needs those callbacks.
pub const REQUEST_ONLY: &str = "request callbacks only";

pub struct Routes(Vec<(Pattern, Rc<Endpoint>)>, Unmatched);

/// What happens to a request that matches no endpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Unmatched {
    #[default]
    Pass,
    Refuse,
    /// The request is refused only if, with another `Host`, it would have matched a guard or a
    /// `rewrite` endpoint.
    RefuseOtherHosts,
}

/// The best match for one reading of a request's path.
#[derive(Clone, Copy)]
enum Closest<'a> {
    Endpoint(&'a Rc<Endpoint>),
    /// The best match is an endpoint for other hosts, and [`Unmatched`] forbids bypassing it.
    OfOtherHosts,
}

/// How closely a pattern matches a request. The fields are compared in order, and the closest match
/// wins, so that no endpoint hides another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    is_exact: bool,
    depth: usize,
    without_extension: bool,
    /// Whether the host is exact, how long it is, and whether it has a port.
    host: Option<(bool, usize, bool)>,
    literal_segments: usize,
}

impl Routes {
    pub fn new(routes: Vec<(Pattern, Rc<Endpoint>)>) -> Self {
        Self(routes, Unmatched::Pass)
    }

    pub(crate) fn with_unmatched(self, unmatched: Unmatched) -> Self {
        Self(self.0, unmatched)
    }

    pub fn unmatched(&self) -> Unmatched {
        self.1
    }

    /// Whether a request could bypass some guard or `rewrite` endpoint by sending another `Host`.
    pub fn depend_on_hosts(&self) -> bool {
        self.0.iter().any(|(pattern, it)| it.protects_a_server() && !pattern.hosts.is_empty())
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        self.0.iter().map(|(_, endpoint)| endpoint)
    }

    /// The identifier of an endpoint in tokens. It is a digest of the endpoint's path and hosts, so
    /// it stays the same when the rest of the configuration changes.
    pub(crate) fn id_of(&self, endpoint: &Endpoint) -> &str {
        self.0
            .iter()
            .find(|(_, own)| own.index == endpoint.index)
            .map_or("", |(pattern, _)| &pattern.id)
    }

    /// Whether the endpoint's `hosts` lists `authority` by name, and not just through a `*`.
    pub(crate) fn names_host(&self, endpoint: &Endpoint, authority: &str) -> bool {
        let mut own = self.0.iter().filter(|(_, own)| own.index == endpoint.index);
        own.any(|(pattern, _)| {
            pattern
                .match_host(&authority.to_ascii_lowercase())
                .is_some_and(|(is_exact, ..)| is_exact)
        })
    }

    /// Each endpoint with the literal segments of its path. A request path in plain ASCII and
    /// without `%` can match an endpoint only if it contains all those segments, ignoring case.
    pub fn literals(&self) -> impl Iterator<Item = (&Endpoint, Vec<&str>)> {
        self.0.iter().map(|(pattern, it)| {
            (&**it, pattern.segments.iter().flatten().map(String::as_str).collect())
        })
    }

    pub(crate) fn with_id(&self, id: &str) -> Option<&Endpoint> {
        // A guard for `/a/**` has the same id as an endpoint at `/a`, and starts no family.
        let found = self.0.iter().find(|(pattern, _)| pattern.id == id && !pattern.is_prefix);
        found.map(|(_, endpoint)| &**endpoint)
    }

    /// Finds the endpoint for a request. `target` is its `:path`, which may have a query.
    /// `authority` is called only if an endpoint has `hosts`.
    pub fn find(
        &self,
        target: &[u8],
        authority: impl FnOnce() -> Vec<u8>,
    ) -> Result<Option<&Rc<Endpoint>>, Error> {
        let authority =
            LazyCell::new(|| String::from_utf8_lossy(&authority()).to_ascii_lowercase());
        match self.closest_in_any_reading(spelling::before(target, b"?"), &|| &authority)? {
            Some(Closest::Endpoint(endpoint)) => Ok(Some(endpoint)),
            None if self.1 != Unmatched::Refuse => Ok(None),
            _ => Err(Error::unmatched()),
        }
    }

    fn closest_in_any_reading<'h>(
        &self,
        path: &[u8],
        authority: &dyn Fn() -> &'h str,
    ) -> Result<Option<Closest<'_>>, Error> {
        if spelling::is_plain(path) {
            let is_possible = |_: &Pattern, it: &Endpoint| {
                !it.is_open() || spelling::is_as_written(path, &it.path)
            };
            return Ok(self.closest(path, authority, &is_possible));
        }
        let closest = |path: &[u8], is_possible: &dyn Fn(&Pattern) -> bool| {
            self.closest(path, authority, &|pattern, it| !it.is_open() && is_possible(pattern))
        };
        // For most paths that are not plain, the leading segments already decide the endpoint. Such
        // a path needs no readings, so it cannot exceed the limit on them.
        let decoded = spelling::fully_decoded(path);
        let start = spelling::common_prefix(path, &decoded);
        let is_possible = |pattern: &Pattern| pattern.may_match(start, &decoded);
        let is_settled = |it: &Pattern| it.is_prefix && it.match_path(start, false).is_some();
        if self
            .0
            .iter()
            .all(|(pattern, it)| it.is_open() || !is_possible(pattern) || is_settled(pattern))
        {
            return Ok(closest(start, &is_possible));
        }
        let longest = self.0.iter().map(|(pattern, _)| pattern.segments.len()).max().unwrap_or(0);
        let matches = |drops_host| -> Result<_, Error> {
            let readings = spelling::readings(path, longest + 1, drops_host).ok_or_else(|| {
                Error::invalid_request("the path can be read in too many ways").status(414)
            })?;
            let found = readings.paths.iter().filter_map(|it| closest(it.as_bytes(), &|_| true));
            Ok((Vec::from_iter(found), readings.may_start_with_host))
        };
        // Some servers read `//o/token` as the path `/token` on the host `o`. But a client whose
        // base URL ends in a slash sends just that, and means the endpoint `/o/token`. So the
        // readings that drop a host count only if no other reading matches, or if they lead to a
        // guard.
        let (mut found, may_start_with_host) = matches(false)?;
        let has_none = found.is_empty();
        if may_start_with_host && (has_none || self.endpoints().any(|it| it.guard.is_some())) {
            let counts =
                |it: &Closest| has_none || it.endpoint().is_none_or(|it| it.guard.is_some());
            found.extend(matches(true)?.0.into_iter().filter(counts));
        }
        let index = |it: &Closest| it.endpoint().map(|it| it.index);
        match found.split_first() {
            Some((first, others)) if others.iter().any(|other| index(other) != index(first)) => {
                Err(Error::invalid_request("the path can be read as more than one endpoint"))
            }
            _ => Ok(found.first().copied()),
        }
    }

    /// Finds the best match for one reading. In a tie, the earlier endpoint wins.
    fn closest<'h>(
        &self,
        path: &[u8],
        authority: &dyn Fn() -> &'h str,
        is_possible: &dyn Fn(&Pattern, &Endpoint) -> bool,
    ) -> Option<Closest<'_>> {
        let (mut best, mut of_other_hosts): (Option<(Fit, _)>, _) = (None, None);
        for (pattern, endpoint) in self.0.iter().filter(|(own, it)| is_possible(own, it)) {
            let has_server = endpoint.protects_a_server();
            let Some(without_extension) = pattern.match_path(path, has_server) else { continue };
            let host =
                if pattern.hosts.is_empty() { None } else { pattern.match_host(authority()) };
            let (is_exact, depth) = (!pattern.is_prefix, pattern.segments.len());
            let literal_segments = pattern.segments.iter().flatten().count();
            let fit = Some(Fit { is_exact, depth, without_extension, host, literal_segments });
            if host.is_none() && !pattern.hosts.is_empty() {
                of_other_hosts =
                    of_other_hosts.max(fit.filter(|_| has_server && self.1 != Unmatched::Pass));
            } else if fit.as_ref() > best.as_ref().map(|(fit, _)| fit) {
                best = fit.zip(Some(endpoint));
            }
        }
        // A best match that names this host is the operator's explicit choice, and is kept. A best
        // match without `hosts` loses to a closer match that is for other hosts.
        match (best, of_other_hosts) {
            (Some((fit, _)), Some(other)) if fit.host.is_none() && other > fit => {
                Some(Closest::OfOtherHosts)
            }
            (Some((_, endpoint)), _) => Some(Closest::Endpoint(endpoint)),
            (None, other) => other.map(|_| Closest::OfOtherHosts),
        }
    }
}

impl<'a> Closest<'a> {
    fn endpoint(self) -> Option<&'a Endpoint> {
        match self {
            Self::Endpoint(endpoint) => Some(endpoint),
            Self::OfOtherHosts => None,
        }
    }
}
