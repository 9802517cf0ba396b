//! Whether a proof's `htu` is the URL that the client used.

use percent_encoding::percent_encode_byte;

use crate::request::Headers;

/// One value of `request.public_url`, in the form in which URLs are compared.
pub(crate) struct PublicUrl(String);

impl PublicUrl {
    /// `None` unless `url` is an HTTP or HTTPS URL without a query.
    pub fn new(url: &str) -> Option<Self> {
        let normal = normalized(url).filter(|_| !url.contains(['?', '#', '*', ' ']))?;
        Some(Self(normal.trim_end_matches('/').into()))
    }
}

/// With `public_urls`, the request's path follows one of them. Otherwise the host is the request's
/// own, and `https` counts even on a plain connection, since a load balancer may have ended TLS.
pub(super) fn is_of_request(target: &str, headers: &Headers, public_urls: &[PublicUrl]) -> bool {
    let text = |name| headers.get(name).and_then(|it| str::from_utf8(it).ok());
    let (Some(path), Some(target)) =
        (text(":path").filter(|it| it.starts_with('/')), normalized(target))
    else {
        return false;
    };
    if !public_urls.is_empty() {
        let path = normalized_path(path);
        return public_urls
            .iter()
            .any(|PublicUrl(start)| target.strip_prefix(start) == Some(&path));
    }
    let scheme = if target.starts_with("http:") && text(":scheme") == Some("http") {
        "http://"
    } else {
        "https://"
    };
    let host = text(":authority").filter(|it| !it.contains(['/', '?', '#']));
    host.and_then(|host| normalized(&[scheme, host, path].concat())) == Some(target)
}

/// The URL without its query and fragment, after RFC 3986 §6.2.2 and §6.2.3.
fn normalized(url: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://")?;
    let (host, path) = rest.split_at_checked(rest.find(['/', '?', '#']).unwrap_or(rest.len()))?;
    let (scheme, usual_port) = [("https", ":443"), ("http", ":80")]
        .into_iter()
        .find(|(it, _)| it.eq_ignore_ascii_case(scheme))?;
    let host = host.strip_suffix(usual_port).or(host.strip_suffix(':')).unwrap_or(host);
    (!host.is_empty())
        .then(|| [scheme, "://", &host.to_ascii_lowercase(), &normalized_path(path)].concat())
}

/// Repeated slashes are merged too, since Envoy may have done that to the request's path.
fn normalized_path(target: &str) -> String {
    let path = target.split(['?', '#']).next().unwrap_or_default();
    let (mut segments, mut ends_in_slash) = (Vec::new(), false);
    for segment in path.split('/').skip(1).map(with_needed_escapes) {
        ends_in_slash = matches!(segment.as_str(), "" | "." | "..");
        if segment == ".." {
            segments.pop();
        } else if !ends_in_slash {
            segments.push(segment);
        }
    }
    segments.extend(ends_in_slash.then(String::new));
    ["/", &segments.join("/")].concat()
}

/// Escapes just the bytes that must be, and keeps the escapes of reserved characters. Clients send
/// characters such as `|` as they are, and Envoy's `normalize_path` then escapes them.
fn with_needed_escapes(segment: &str) -> String {
    let (mut text, mut rest) = (String::with_capacity(segment.len()), segment.as_bytes());
    while let [first, after @ ..] = rest {
        let mut decoded = [0];
        let is_escape = *first == b'%'
            && after.get(..2).is_some_and(|it| base16ct::mixed::decode(it, &mut decoded).is_ok());
        let byte = if is_escape { decoded[0] } else { *first };
        rest = after.get(if is_escape { 2 } else { 0 }..).unwrap_or_default();
        if byte.is_ascii_alphanumeric()
            || b"-._~".contains(&byte)
            || !is_escape && b"!$&'()*+,;=:@".contains(&byte)
        {
            text.push(byte.into());
        } else {
            text.push_str(percent_encode_byte(byte));
        }
    }
    text
}
