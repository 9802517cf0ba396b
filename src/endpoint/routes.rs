//! Finding a request's endpoint. This runs for all of the proxy's traffic.

use std::{cell::LazyCell, cmp::Reverse, rc::Rc};

use percent_encoding::percent_decode;

use super::{Endpoint, Mode, spelling};
use crate::Error;

/// The longest oddly spelt path that is worth working out; see [`Routes::find`].
const MAX_ODD_PATH: usize = 2048;

pub struct Routes(Vec<(Pattern, Rc<Endpoint>)>);

#[derive(Clone, PartialEq, Eq)]
pub struct Pattern {
    /// Folded; `None` stands for `*`.
    segments: Vec<Option<String>>,
    /// In lower case. Empty for any host.
    hosts: Vec<String>,
}

impl Routes {
    pub fn new(mut routes: Vec<(Pattern, Rc<Endpoint>)>) -> Self {
        // The most specific comes first, so that no endpoint hides another.
        routes.sort_by_key(|(pattern, _)| {
            let wildcards = pattern.segments.iter().filter(|segment| segment.is_none()).count();
            let exact_hosts = pattern.hosts.iter().all(|host| !host.starts_with('*'));
            (pattern.hosts.is_empty(), wildcards, Reverse(exact_hosts))
        });
        Self(routes)
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Rc<Endpoint>> {
        self.0.iter().map(|(_, endpoint)| endpoint)
    }

    /// `target` may have a query. `authority` is called only if an endpoint has `hosts`.
    pub fn find(
        &self,
        target: &[u8],
        authority: impl FnOnce() -> Vec<u8>,
    ) -> Result<Option<&Rc<Endpoint>>, Error> {
        let authority =
            LazyCell::new(|| String::from_utf8_lossy(&authority()).to_ascii_lowercase());
        let first_match = |path: &[u8]| {
            let fits = |(pattern, endpoint): &&(Pattern, Rc<Endpoint>)| {
                pattern.matches_path(path, matches!(endpoint.mode, Mode::Rewrite(_)))
                    && (pattern.hosts.is_empty() || pattern.matches_host(&authority))
            };
            self.0.iter().find(fits).map(|(_, endpoint)| endpoint)
        };
        let path = spelling::before(target, b"?");
        if spelling::is_plain(path) {
            return Ok(first_match(path));
        }
        if !self.may_match(path) {
            return Ok(None);
        }
        if path.len() > MAX_ODD_PATH {
            return Err(Error::invalid_request("the path is too long").status(414));
        }
        let readings = spelling::readings(path);
        let mut matches = readings.iter().filter_map(|reading| first_match(reading.as_bytes()));
        let found = matches.next();
        match found {
            Some(first) if matches.any(|other| !Rc::ptr_eq(first, other)) => {
                Err(Error::invalid_request("the path can be read as more than one endpoint"))
            }
            _ => Ok(found),
        }
    }

    /// A cheap test that spares other traffic the readings: every reading is made of pieces of
    /// the fully decoded path, so that must hold all the literal segments of some pattern.
    fn may_match(&self, path: &[u8]) -> bool {
        let mut decoded = path.to_vec();
        for _ in 0..=spelling::MAX_DECODINGS {
            decoded = percent_decode(&decoded).collect();
        }
        let text = String::from_utf8_lossy(&decoded).to_uppercase().to_lowercase();
        self.0.iter().any(|(pattern, _)| {
            pattern.segments.iter().flatten().all(|literal| text.contains(literal))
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
        Ok(Self { segments: segments.collect::<Result<_, _>>()?, hosts: hosts.collect() })
    }

    /// Whether the two claim the same requests with equal right.
    pub fn collides_with(&self, other: &Self) -> bool {
        let share_a_host = self.hosts.iter().any(|host| other.hosts.contains(host));
        self.segments == other.segments && (share_a_host || self.hosts == other.hosts)
    }

    /// With `any_extension`, `/token.json` is `/token`, as it is to Rails and older Spring.
    fn matches_path(&self, path: &[u8], any_extension: bool) -> bool {
        let mut given = path.split(|byte| *byte == b'/').filter(|segment| !segment.is_empty());
        let mut wanted = self.segments.iter().peekable();
        while let Some(literal) = wanted.next() {
            let Some(segment) = given.next() else { return false };
            let Some(literal) = literal else { continue };
            let Some((stem, rest)) = segment.split_at_checked(literal.len()) else { return false };
            let extension = any_extension && wanted.peek().is_none() && rest.starts_with(b".");
            if !stem.eq_ignore_ascii_case(literal.as_bytes()) || !(rest.is_empty() || extension) {
                return false;
            }
        }
        given.next().is_none()
    }

    fn matches_host(&self, authority: &str) -> bool {
        let (name, port) = split_port(authority);
        self.hosts.iter().map(|host| split_port(host)).any(|(wanted, wanted_port)| {
            let named =
                wanted.strip_prefix('*').map_or(name == wanted, |tail| name.ends_with(tail));
            named && (wanted_port.is_none() || wanted_port == port)
        })
    }
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => (name, Some(port.trim_start_matches('0'))),
        _ => (authority, None),
    };
    (name.trim_end_matches('.'), port)
}
