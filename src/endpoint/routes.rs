//! Finding a request's endpoint. This runs for all of the proxy's traffic.

use std::{cell::LazyCell, cmp::Reverse, collections::BTreeSet, rc::Rc};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{Endpoint, Mode, spelling};
use crate::{Error, digest::digest};

pub struct Routes(Vec<(Pattern, Rc<Endpoint>)>);

#[derive(Clone, PartialEq, Eq)]
pub struct Pattern {
    /// Folded; `None` stands for `*`.
    segments: Vec<Option<String>>,
    /// In lower case. Empty for any host.
    hosts: Vec<String>,
    /// See [`Routes::id_of`].
    id: String,
}

/// How closely a pattern fits a request. The closest wins, so that no endpoint hides another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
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
        let closest = |path: &[u8]| {
            let fits = self.0.iter().filter_map(|(pattern, endpoint)| {
                let without_extension =
                    pattern.fit_path(path, matches!(endpoint.mode, Mode::Rewrite(_)))?;
                let host = if pattern.hosts.is_empty() {
                    None
                } else {
                    Some(pattern.fit_host(&authority)?)
                };
                let literal_segments = pattern.segments.iter().flatten().count();
                Some((Reverse(Fit { without_extension, host, literal_segments }), endpoint))
            });
            // Of equals, this takes the first.
            fits.min_by(|a, b| a.0.cmp(&b.0)).map(|(_, endpoint)| endpoint)
        };
        let path = spelling::before(target, b"?");
        if spelling::is_plain(path) {
            return Ok(closest(path));
        }
        if !self.may_match(path) {
            return Ok(None);
        }
        let longest = self.0.iter().map(|(pattern, _)| pattern.segments.len()).max().unwrap_or(0);
        let readings = spelling::readings(path, longest).ok_or_else(|| {
            Error::invalid_request("the path can be read in too many ways").status(414)
        })?;
        let mut matches = readings.iter().filter_map(|reading| closest(reading.as_bytes()));
        let found = matches.next();
        match found {
            Some(first) if matches.any(|other| !Rc::ptr_eq(first, other)) => {
                Err(Error::invalid_request("the path can be read as more than one endpoint"))
            }
            _ => Ok(found),
        }
    }

    /// A cheap test that spares other traffic the readings.
    fn may_match(&self, path: &[u8]) -> bool {
        spelling::all_that_it_spells(path).is_none_or(|text| {
            self.0
                .iter()
                .any(|(pattern, _)| pattern.segments.iter().flatten().all(|it| text.contains(it)))
        })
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
        let segment = |text: &str| match text {
            "*" => Ok(None),
            _ if text.contains('*') => {
                Err("'*' stands for one whole segment, as in /realms/*/token")
            }
            _ if text.ends_with('.') => {
                Err("a segment cannot end in a dot; write the path it stands for")
            }
            _ => Ok(Some(spelling::fold(text.as_bytes()))),
        };
        let segments = path.split('/').filter(|text| !text.is_empty()).map(segment);
        let hosts = hosts.iter().map(|host| host.trim_end_matches('.').to_ascii_lowercase());
        let (segments, hosts): (Vec<_>, BTreeSet<_>) =
            (segments.collect::<Result<_, _>>()?, hosts.collect());
        let path = segments.iter().map(|segment| format!("/{}", segment.as_deref().unwrap_or("*")));
        let name: String = path.chain(hosts.iter().map(|host| format!(" {host}"))).collect();
        let id = BASE64_URL_SAFE_NO_PAD.encode(&digest(name.as_bytes())[..9]);
        Ok(Self { segments, hosts: hosts.into_iter().collect(), id })
    }

    /// Whether the two claim the same requests with equal right.
    pub fn collides_with(&self, other: &Self) -> bool {
        let share_a_host = self.hosts.iter().any(|host| other.hosts.contains(host));
        self.segments == other.segments && (share_a_host || self.hosts == other.hosts)
    }

    /// With `any_extension`, `/token.json` is `/token`, as it is to Rails and older Spring. That
    /// gives `Some(false)`, and an exact fit gives `Some(true)`.
    fn fit_path(&self, path: &[u8], any_extension: bool) -> Option<bool> {
        let (mut given, mut rest) = (spelling::segments(path), &b""[..]);
        for literal in &self.segments {
            let segment = given.next().filter(|_| rest.is_empty())?;
            if let Some(literal) = literal {
                let (stem, tail) = segment.split_at_checked(literal.len())?;
                rest = stem.eq_ignore_ascii_case(literal.as_bytes()).then_some(tail)?;
            }
        }
        let fits =
            given.next().is_none() && (rest.is_empty() || any_extension && rest.starts_with(b"."));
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

fn split_port(authority: &str) -> (&str, Option<&str>) {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port.trim_start_matches('0'))),
        _ => (authority, None),
    };
    (name.trim_end_matches('.'), port)
}
