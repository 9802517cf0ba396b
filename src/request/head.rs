//! The checks that can be made on a request's headers, before its body arrives.

use std::{rc::Rc, time::Duration};

use super::{Basic, Parameters, parameters};
use crate::error::{Error, excerpt};

const PROOF_HEADERS: [&str; 5] = ["dpop", ":method", ":scheme", ":authority", ":path"];

/// An endpoint's `request` settings.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub allow_query: bool,
    /// Whether to refuse requests that servers could interpret in different ways. This is false
    /// where the filter only reshapes responses, so that it refuses nothing that the upstream might
    /// accept.
    pub is_exact: bool,
    pub max_body: usize,
    /// In milliseconds.
    pub body_timeout: u64,
}

impl Rules {
    pub fn body_timeout(&self) -> Duration {
        Duration::from_millis(self.body_timeout)
    }

    pub fn check_size(&self, size: usize) -> Result<(), Error> {
        if size <= self.max_body {
            return Ok(());
        }
        Err(Error::invalid_request(format!("the body is over {} bytes", self.max_body)).status(413))
    }
}

/// Headers as the proxy gives them: names in lower case, pseudo-headers among them.
#[derive(Default)]
pub struct Headers(pub Vec<(String, Vec<u8>)>);

impl Headers {
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_slice())
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.all(name).next()
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        // A length beyond a 32-bit usize must still count as too long.
        let number: u64 = str::from_utf8(self.get(name)?).ok()?.parse().ok()?;
        Some(usize::try_from(number).unwrap_or(usize::MAX))
    }

    /// The bytes of all names and values.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    fn only(&self, names: &[&str]) -> Self {
        Self(self.0.iter().filter(|(name, _)| names.contains(&name.as_str())).cloned().collect())
    }

    /// The value of a header that must not repeat. A comma counts as a repeat, because Envoy joins
    /// the repeats of some headers with commas.
    fn single(&self, name: &str) -> Result<Option<&[u8]>, Error> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (None, _) => Ok(None),
            (Some(value), None) if !value.contains(&b',') => {
                Ok(Some(value).filter(|value| !value.is_empty()))
            }
            _ => Err(Error::invalid_request(format!(
                "the {name} header is repeated, or has a comma"
            ))),
        }
    }
}

pub struct Head {
    /// `:path` up to its query.
    pub path: Vec<u8>,
    /// `:authority` and the path, joined by a space. A cached token response is reused only for a
    /// request with the same value.
    pub(super) authority_and_path: Rc<[u8]>,
    /// The URL's OAuth2 parameters. Empty without `allow_query`.
    pub query: Parameters,
    /// The URL's other parameters; `None` if it has no query at all.
    pub unrelated_query: Option<Parameters>,
    pub basic: Option<Basic>,
    /// There is an `Authorization` header, of whatever scheme.
    pub has_authorization: bool,
    pub format: Option<Format>,
    /// The `content-length`.
    pub length: Option<usize>,
    pub(super) is_exact: bool,
    /// The `DPoP` headers, with those that a proof is checked against. `None` without any.
    pub(super) proof_headers: Option<Rc<Headers>>,
    /// The method is neither POST nor GET. Only an endpoint that enforces no policy accepts such a
    /// request.
    pub has_other_method: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Form { latin1: bool, has_parameters: bool },
    Json,
}

/// Whether the request is a CORS preflight. A real preflight has no body, and a lax server could
/// treat an `OPTIONS` request with a body as a token request.
pub fn is_preflight(headers: &Headers, has_body: bool) -> bool {
    !has_body
        && headers.get(":method") == Some(b"OPTIONS")
        && headers.get("access-control-request-method").is_some()
}

impl Head {
    pub fn read(headers: &Headers, has_body: bool, rules: &Rules) -> Result<Self, Error> {
        let mut target = headers.get(":path").unwrap_or_default().splitn(2, |byte| *byte == b'?');
        let path = target.next().unwrap_or_default().to_vec();
        let text = target.next();
        let in_url = match text.map(Parameters::from_query).transpose() {
            Err(_) if !rules.is_exact => None,
            read => read?,
        };
        let (query, unrelated_query) = in_url.unzip();
        let query = query.unwrap_or_default();
        let sensitive_in_url = text.and_then(parameters::first_sensitive);

        let method = headers.get(":method").unwrap_or_default();
        match method {
            b"POST" => {}
            b"GET" if rules.allow_query && has_body && rules.is_exact => {
                return Err(Error::invalid_request("a GET has no body"));
            }
            b"GET" if rules.allow_query || sensitive_in_url.is_some() => {}
            _ if method != b"GET" && !rules.is_exact => {}
            _ if rules.allow_query => return Err(Error::method_not_allowed("GET, POST")),
            _ => return Err(Error::method_not_allowed("POST")),
        }
        if let Some(name) = sensitive_in_url.filter(|_| !rules.allow_query) {
            let reason =
                format!("{name} is in the URL; POST it in the body, or set request.allow_query");
            return Err(Error::invalid_request(reason));
        }
        let length = headers.number("content-length");
        rules.check_size(length.unwrap_or_default())?;

        let format = Format::of(headers, has_body);
        let basic =
            headers.single("authorization").and_then(|header| header.map_or(Ok(None), Basic::read));
        if rules.is_exact {
            unrelated_query.iter().try_for_each(Parameters::require_unambiguous)?;
        }
        let authority = headers.get(":authority").unwrap_or_default();
        Ok(Self {
            authority_and_path: authority.iter().chain(b" ").chain(&path).copied().collect(),
            path,
            query,
            unrelated_query,
            length,
            format: if rules.is_exact { format? } else { format.unwrap_or_default() },
            basic: if rules.is_exact { basic? } else { basic.unwrap_or_default() },
            proof_headers: headers.get("dpop").map(|_| Rc::new(headers.only(&PROOF_HEADERS))),
            is_exact: rules.is_exact,
            has_other_method: !matches!(method, b"POST" | b"GET"),
            has_authorization: headers.all("authorization").any(|value| !value.is_empty()),
        })
    }
}

impl Format {
    fn of(headers: &Headers, has_body: bool) -> Result<Option<Self>, Error> {
        if headers.all("content-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity")) {
            return Err(Error::invalid_request(
                "the body has a content-encoding; send it uncompressed",
            ));
        }
        headers.single("content-type")?.filter(|_| has_body).map(Self::read).transpose()
    }

    fn read(content_type: &[u8]) -> Result<Self, Error> {
        let content_type = String::from_utf8_lossy(content_type).to_ascii_lowercase();
        let mut parts = content_type.split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default();
        let charset =
            parts.find_map(|part| part.strip_prefix("charset=")).map(|name| name.trim_matches('"'));
        match media_type {
            "application/json" => Ok(Self::Json),
            "application/x-www-form-urlencoded" => Ok(Self::Form {
                latin1: matches!(charset, Some("iso-8859-1" | "latin1")),
                has_parameters: content_type.contains(';'),
            }),
            other => Err(unreadable_type(other)),
        }
    }
}

pub(super) fn unreadable_type(media_type: &str) -> Error {
    let found = if media_type.is_empty() { "missing".into() } else { excerpt(media_type) };
    Error::invalid_request(format!(
        "the content type is {found}; send application/x-www-form-urlencoded or application/json"
    ))
}
