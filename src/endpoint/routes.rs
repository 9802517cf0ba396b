//! Finding a request's endpoint. This runs for all of the proxy's traffic.

use std::{cell::LazyCell, cmp::Reverse, collections::BTreeSet, rc::Rc};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{Endpoint, Mode, spelling};
use crate::{Error, digest::digest};

/// Starts a plugin's `root_id` that lists the words which the matcher before it looks for.
pub const MATCHED: &str = "matched:";

pub struct Routes(Vec<(Pattern, Rc<Endpoint>)>);

#[derive(Clone, PartialEq, Eq)]
pub struct Pattern {
    /// Folded; `None` stands for `*`.
    segments: Vec<Option<String>>,
    /// It ends in `/**`, which stands for any further segments.
    is_tree: bool,
    /// In lower case. Empty for any host.
    hosts: Vec<String>,
    /// See [`Routes::id_of`].
    id: String,
}

/// How closely a pattern fits a request. The closest wins, so that no endpoint hides another.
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
        Self(routes)
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        self.0.iter().map(|(_, endpoint)| endpoint)
    }

    /// What an endpoint is known by in tokens: a digest of its path and hosts, which stays the same
    /// when the configuration around it changes.
    pub(crate) fn id_of(&self, endpoint: &Endpoint) -> &str {
        self.0
            .iter()
            .find(|(_, own)| own.index == endpoint.index)
            .map_or("", |(pattern, _)| &pattern.id)
    }

    /// Whether the endpoint's `hosts` has this one by name, and not just by a `*`.
    pub(crate) fn names_host(&self, endpoint: &Endpoint, authority: &str) -> bool {
        let mut own = self.0.iter().filter(|(_, own)| own.index == endpoint.index);
        own.any(|(pattern, _)| {
            pattern.fit_host(&authority.to_ascii_lowercase()).is_some_and(|(is_exact, ..)| is_exact)
        })
    }

    /// Each endpoint with the literal segments of its path. A path in plain ASCII and without `%` can
    /// be that endpoint's only if it holds them all, in some letter case.
    pub fn literals(&self) -> impl Iterator<Item = (&Endpoint, Vec<&str>)> {
        self.0.iter().map(|(pattern, it)| {
            (&**it, pattern.segments.iter().flatten().map(String::as_str).collect())
        })
    }

    pub(crate) fn with_id(&self, id: &str) -> Option<&Endpoint> {
        self.0.iter().find(|(pattern, _)| pattern.id == id).map(|(_, endpoint)| &**endpoint)
    }

    /// `target` may have a query. `authority` is called only if an endpoint has `hosts`.
    pub fn find(
        &self,
        target: &[u8],
        authority: impl FnOnce() -> Vec<u8>,
    ) -> Result<Option<&Rc<Endpoint>>, Error> {
        let authority =
            LazyCell::new(|| String::from_utf8_lossy(&authority()).to_ascii_lowercase());
        let closest = |path: &[u8], is_possible: &dyn Fn(&Pattern) -> bool| {
            let fits = self.0.iter().filter(|(it, _)| is_possible(it)).filter_map(
                |(pattern, endpoint)| {
                    let has_server =
                        matches!(endpoint.mode, Mode::Rewrite(_)) || endpoint.guard.is_some();
                    let without_extension = pattern.fit_path(path, has_server)?;
                    let host = if pattern.hosts.is_empty() {
                        None
                    } else {
                        Some(pattern.fit_host(&authority)?)
                    };
                    let literal_segments = pattern.segments.iter().flatten().count();
                    let (is_exact, depth) = (!pattern.is_tree, pattern.segments.len());
                    Some((
                        Reverse(Fit { is_exact, depth, without_extension, host, literal_segments }),
                        endpoint,
                    ))
                },
            );
            // Of equals, this takes the first.
            fits.min_by(|a, b| a.0.cmp(&b.0)).map(|(_, endpoint)| endpoint)
        };
        let path = spelling::before(target, b"?");
        if spelling::is_plain(path) {
            return Ok(closest(path, &|_| true));
        }
        // Most odd paths are settled by their start, which spares them the readings and their limit.
        let spelt = spelling::all_that_it_spells(path);
        let start = spelling::settled_start(path, &spelt);
        let is_possible = |pattern: &Pattern| pattern.may_fit(start, &spelt);
        let is_settled = |it: &Pattern| it.is_tree && it.fit_path(start, false).is_some();
        if self.0.iter().all(|(pattern, _)| !is_possible(pattern) || is_settled(pattern)) {
            return Ok(closest(start, &is_possible));
        }
        let longest = self.0.iter().map(|(pattern, _)| pattern.segments.len()).max().unwrap_or(0);
        let matches = |may_have_host| -> Result<_, Error> {
            let readings = spelling::readings(path, longest + 1, may_have_host);
            let readings = readings.ok_or_else(|| {
                Error::invalid_request("the path can be read in too many ways").status(414)
            })?;
            Ok(Vec::from_iter(readings.iter().filter_map(|it| closest(it.as_bytes(), &|_| true))))
        };
        // A client whose base URL ends in a slash sends `//o/token`, and does not mean `/token`.
        let mut found = matches(false)?;
        if found.is_empty() || self.endpoints().any(|it| it.guard.is_some()) {
            let has_none = found.is_empty();
            found.extend(matches(true)?.into_iter().filter(|it| has_none || it.guard.is_some()));
        }
        match found.split_first() {
            Some((first, others)) if others.iter().any(|other| !Rc::ptr_eq(first, other)) => {
                Err(Error::invalid_request("the path can be read as more than one endpoint"))
            }
            _ => Ok(found.first().copied()),
        }
    }
}

impl Pattern {
    /// Fails with the cause and its mend.
    pub fn new(path: &str, hosts: &[String]) -> Result<Self, &'static str> {
        if !path.starts_with('/') {
            return Err("a path starts with '/'; write it like /oauth/token");
        }
        if !path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#;%\\".contains(&byte)) {
            return Err("write the path in plain ASCII, without a query, spaces, ';' or '%'");
        }
        let (path, is_tree) = path.strip_suffix("/**").map_or((path, false), |root| (root, true));
        let segment = |text: &str| match text {
            "*" => Ok(None),
            "**" => Err("'**' can only end a guard's path, as in /orders/**"),
            _ if text.contains('*') => {
                Err("'*' stands for one whole segment, as in /realms/*/token")
            }
            _ if text.ends_with('.') => {
                Err("a segment cannot end in a dot; write the path it stands for")
            }
            _ => Ok(Some(spelling::fold(text.as_bytes()))),
        };
        let segments = path.split('/').filter(|text| !text.is_empty()).map(segment);
        let names = hosts.iter().map(|host| host.trim_end_matches('.').to_ascii_lowercase());
        let (segments, mut hosts) = (segments.collect::<Result<Vec<_>, _>>()?, BTreeSet::new());
        hosts.extend(names);
        let path = segments.iter().map(|segment| format!("/{}", segment.as_deref().unwrap_or("*")));
        let name: String = path.chain(hosts.iter().map(|host| format!(" {host}"))).collect();
        let id = BASE64_URL_SAFE_NO_PAD.encode(&digest(name.as_bytes())[..9]);
        Ok(Self { segments, is_tree, hosts: hosts.into_iter().collect(), id })
    }

    /// Whether the two claim the same requests with equal right.
    pub fn collides_with(&self, other: &Self) -> bool {
        let share_a_host = self.hosts.iter().any(|host| other.hosts.contains(host));
        (&self.segments, self.is_tree) == (&other.segments, other.is_tree)
            && (share_a_host || self.hosts == other.hosts)
    }

    /// Whether some request could fit both, or nearly so.
    pub(crate) fn meets(&self, other: &Self) -> bool {
        let is_vague = |it: &Self| {
            it.hosts.is_empty() || it.hosts.iter().any(|host| host.contains(['*', ':']))
        };
        let share_a_host = is_vague(self)
            || is_vague(other)
            || self.hosts.iter().any(|host| other.hosts.contains(host));
        let reaches =
            |one: &Self, other: &Self| one.is_tree || one.segments.len() >= other.segments.len();
        let agree = |(one, other): (&Option<String>, &Option<String>)| {
            one.is_none() || other.is_none() || one == other
        };
        share_a_host
            && reaches(self, other)
            && reaches(other, self)
            && self.segments.iter().zip(&other.segments).all(agree)
    }

    /// False if it fits no reading of a path that has this settled start and spells this text.
    fn may_fit(&self, start: &[u8], spelt: &str) -> bool {
        let agrees = |(given, literal): (&[u8], &Option<String>)| {
            literal.as_ref().is_none_or(|it| {
                after(given, it).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"."))
            })
        };
        self.segments.iter().flatten().all(|literal| spelt.contains(literal))
            && spelling::segments(start).zip(&self.segments).all(agrees)
            && (self.is_tree || spelling::segments(start).count() <= self.segments.len())
    }

    /// With `any_extension`, `/token.json` is `/token`, as it is to Rails and older Spring. That
    /// gives `Some(false)`, and an exact fit gives `Some(true)`.
    fn fit_path(&self, path: &[u8], any_extension: bool) -> Option<bool> {
        let (mut given, mut rest) = (spelling::segments(path), &b""[..]);
        for literal in &self.segments {
            let segment = given.next().filter(|_| rest.is_empty())?;
            if let Some(literal) = literal {
                rest = after(segment, literal)?;
            }
        }
        let fits = match given.next() {
            Some(_) => self.is_tree && rest.is_empty(),
            None => rest.is_empty() || any_extension && rest.starts_with(b"."),
        };
        fits.then_some(rest.is_empty())
    }

    fn fit_host(&self, authority: &str) -> Option<(bool, usize, bool)> {
        let (name, port) = split_port(authority);
        let fit = |(wanted, wanted_port): (&str, Option<&str>)| {
            let named =
                wanted.strip_prefix('*').map_or(name == wanted, |tail| name.ends_with(tail));
            let fits = named && (wanted_port.is_none() || wanted_port == port);
            fits.then_some((!wanted.starts_with('*'), wanted.len(), wanted_port.is_some()))
        };
        self.hosts.iter().map(|host| split_port(host)).filter_map(fit).max()
    }
}

/// What follows `literal` in a segment that starts with it.
fn after<'a>(segment: &'a [u8], literal: &str) -> Option<&'a [u8]> {
    let (stem, rest) = segment.split_at_checked(literal.len())?;
    stem.eq_ignore_ascii_case(literal.as_bytes()).then_some(rest)
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port.trim_start_matches('0'))),
        _ => (authority, None),
    };
    (name.trim_end_matches('.'), port)
}
