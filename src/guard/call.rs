//! What a guard reads from an API call: the token, and every HTTP method that the API might take
//! the call to have.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::Refusal;
use crate::{
    endpoint::is_same_header,
    request::{Headers, is_preflight, parameters},
};

/// Rails, Express, Symfony and ASP.NET can take the method from one of these headers, or from the
/// parameter `_method`.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

const MAX_TOKEN: usize = 16 * 1024;

const PARAMETER: &[u8] = b"access_token=";

const ANOTHER_TOKEN: Refusal = Refusal::Malformed("there is a token in the URL too");

/// The parts of a request that a guard's decision depends on.
pub struct ApiCall<'a> {
    pub token: Result<Cow<'a, str>, Refusal>,
    /// Whether the scheme of `Authorization` is `DPoP`.
    pub is_dpop: bool,
    /// `:path` without its `access_token` parameter. `None` if it has no such parameter, or the
    /// guard does not accept tokens in the query.
    pub path_without_token: Option<Vec<u8>>,
    /// `:method` and every method override. The token's scope must allow all of them.
    pub methods: Vec<Vec<u8>>,
    /// Whether the call is a CORS preflight, which needs no token.
    pub is_preflight: bool,
}

impl<'a> ApiCall<'a> {
    pub fn read(headers: &'a Headers, end_of_stream: bool, allow_query: bool) -> Self {
        let mut methods = vec![headers.get(":method").unwrap_or_default().to_vec()];
        let mut add = |list: &[u8]| {
            methods.extend(list.split(|byte| *byte == b',').map(|it| it.trim_ascii().to_vec()))
        };
        for (name, value) in &headers.0 {
            if OVERRIDES.iter().any(|own| is_same_header(own, name)) {
                add(value);
            }
        }
        let path = headers.get(":path").unwrap_or_default();
        let (path_without_token, in_url) = allow_query.then(|| take_token(path)).flatten().unzip();
        let query =
            path_without_token.as_deref().unwrap_or(path).splitn(2, |byte| *byte == b'?').nth(1);
        let mut has_token_in_url = false;
        // Rack also splits a query at `;`.
        for (name, value) in
            query.unwrap_or_default().split(|byte| *byte == b';').flat_map(parameters::pairs)
        {
            let name = parameters::decode(name, true).unwrap_or_default();
            // PHP reads `.method` and `_method[]` as `_method`.
            let name = name.trim_start().split(['[', '\0']).next().unwrap_or_default();
            has_token_in_url |= is_same_header(name, "access_token");
            if is_same_header(name, "_method") {
                add(parameters::decode(value, true).unwrap_or_default().as_bytes());
            }
        }
        let has_body_or_upgrade = !end_of_stream && headers.number("content-length") != Some(0)
            || headers.get("upgrade").is_some();
        let token = match (bearer(headers), in_url) {
            // Two tokens are refused (RFC 6750 §3.1), since the API might use the unchecked token.
            (Ok(_), Some(_)) => Err(ANOTHER_TOKEN),
            (Ok(_), _) | (_, Some(_)) if has_token_in_url => Err(ANOTHER_TOKEN),
            (Err(Refusal::NoToken), Some(escaped)) => {
                let token = Vec::from_iter(percent_decode(escaped));
                // The token is forwarded in a header, where a comma would start another value.
                let whole = as_token(&token).ok().filter(|it| !it.contains(','));
                whole.map(|it| it.to_owned().into()).ok_or(Refusal::InvalidToken)
            }
            (token, _) => token.map(Cow::Borrowed),
        };
        let is_preflight = methods.len() == 1 && is_preflight(headers, has_body_or_upgrade);
        let is_dpop = credentials(headers).0.eq_ignore_ascii_case(b"dpop");
        Self { token, is_dpop, path_without_token, is_preflight, methods }
    }
}

/// RFC 6750 §2.3: the path without its first `access_token`, and that parameter's value.
fn take_token(path: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let (start, query) = path.split_at(path.iter().position(|byte| *byte == b'?')?);
    let mut pairs = Vec::from_iter(query.get(1..)?.split(|byte| *byte == b'&'));
    let token = pairs.remove(pairs.iter().position(|it| it.starts_with(PARAMETER))?);
    let mark: &[u8] = if pairs.is_empty() { b"" } else { b"?" };
    Some(([start, mark, &pairs.join(&b'&')].concat(), token.strip_prefix(PARAMETER)?))
}

/// The scheme of the `Authorization` header, and the rest of it.
fn credentials(headers: &Headers) -> (&[u8], &[u8]) {
    let header = headers.get("authorization").unwrap_or_default();
    header.split_at(header.iter().position(u8::is_ascii_whitespace).unwrap_or(header.len()))
}

/// The token in the `Authorization` header (RFC 6750 §2.1, RFC 9449 §7.1).
fn bearer(headers: &Headers) -> Result<&str, Refusal> {
    const SCHEMES: [&[u8]; 2] = [b"bearer", b"dpop"];
    let mut all = headers.all("authorization");
    let (header, (scheme, token)) = (all.next().unwrap_or_default(), credentials(headers));
    let has_token = |text: &[u8]| {
        let start = |scheme: &[u8]| text.trim_ascii_start().get(..scheme.len());
        SCHEMES.iter().any(|scheme| start(scheme).is_some_and(|it| it.eq_ignore_ascii_case(scheme)))
    };
    // Envoy joins repeated headers with commas.
    if all.next().is_some()
        || header.contains(&b',') && header.split(|byte| *byte == b',').any(has_token)
    {
        return Err(Refusal::Malformed("the Authorization header is repeated, or has a comma"));
    }
    if !SCHEMES.iter().any(|it| scheme.eq_ignore_ascii_case(it)) {
        return Err(Refusal::NoToken);
    }
    as_token(token.trim_ascii())
}

/// Checks a token's length and characters. Any visible ASCII is allowed, because some servers'
/// tokens have characters that RFC 6750 does not list.
fn as_token(token: &[u8]) -> Result<&str, Refusal> {
    let is_token = (1..=MAX_TOKEN).contains(&token.len()) && token.iter().all(u8::is_ascii_graphic);
    str::from_utf8(token).ok().filter(|_| is_token).ok_or(Refusal::InvalidToken)
}
