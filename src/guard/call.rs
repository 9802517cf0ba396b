//! What a guard reads of an API call: its token, and every method that a server might take it for.

use super::Refusal;
use crate::{
    endpoint::is_same_header,
    request::{Headers, is_preflight, parameters},
};

/// Rails, Express, Symfony and ASP.NET can take the method from one of these, or from `_method`.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

const MAX_TOKEN: usize = 16 * 1024;

pub struct Call<'a> {
    pub token: Result<&'a str, Refusal>,
    pub methods: Vec<Vec<u8>>,
    pub is_preflight: bool,
}

impl<'a> Call<'a> {
    pub fn read(headers: &'a Headers, ends: bool) -> Self {
        let mut methods = vec![headers.get(":method").unwrap_or_default().to_vec()];
        let mut add = |list: &[u8]| {
            methods.extend(list.split(|byte| *byte == b',').map(|it| it.trim_ascii().to_vec()))
        };
        for (name, value) in &headers.0 {
            if OVERRIDES.iter().any(|own| is_same_header(own, name)) {
                add(value);
            }
        }
        let query = headers.get(":path").and_then(|it| it.splitn(2, |byte| *byte == b'?').nth(1));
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
        let has_more = !ends && headers.number("content-length") != Some(0)
            || headers.get("upgrade").is_some();
        let token = bearer(headers).and_then(|token| match has_token_in_url {
            // RFC 6750 §3.1. The API might go by the one that was not checked.
            true => Err(Refusal::Malformed("there is a token in the URL too")),
            false => Ok(token),
        });
        Self { token, is_preflight: methods.len() == 1 && is_preflight(headers, has_more), methods }
    }
}

/// RFC 6750 §2.1.
fn bearer(headers: &Headers) -> Result<&str, Refusal> {
    let mut all = headers.all("authorization");
    let header = all.next().unwrap_or_default();
    let (scheme, token) =
        header.split_at(header.iter().position(u8::is_ascii_whitespace).unwrap_or(header.len()));
    let is_bearer = |text: &[u8]| {
        text.trim_ascii_start().get(..6).is_some_and(|it| it.eq_ignore_ascii_case(b"bearer"))
    };
    // Envoy joins repeats with commas.
    if all.next().is_some()
        || header.contains(&b',') && header.split(|byte| *byte == b',').any(is_bearer)
    {
        return Err(Refusal::Malformed("the Authorization header is repeated, or has a comma"));
    }
    if !scheme.eq_ignore_ascii_case(b"bearer") {
        return Err(Refusal::NoToken);
    }
    // Some servers' tokens have characters that the RFC does not list.
    let token = token.trim_ascii();
    let is_token = (1..=MAX_TOKEN).contains(&token.len()) && token.iter().all(u8::is_ascii_graphic);
    str::from_utf8(token).ok().filter(|_| is_token).ok_or(Refusal::InvalidToken)
}
