//! Where no policy applies, a successful response that is not a token response reaches the client
//! unchanged.

use super::{Encoding, Expectation, Rewrite};
use crate::{Error, Platform, endpoint::Endpoint, request::Headers, response::Reply};

/// What to do with a successful response from the upstream.
#[non_exhaustive]
pub enum Verdict {
    Reply(Reply),
    /// The response passes unchanged. The value is its decompressed body, which is needed if the
    /// headers have already been sent.
    Pass(Vec<u8>),
}

/// Whether the headers alone show something that the filter cannot read as a token response.
pub fn is_foreign(headers: &Headers) -> bool {
    const TYPES: [&str; 6] = ["xml", "jwt", "cbor", "pdf", "image/", "protobuf"];
    let media_type = media_type(headers);
    Encoding::read(headers).is_err() || TYPES.iter().any(|name| media_type.contains(name))
}

fn media_type(headers: &Headers) -> String {
    let content_type = String::from_utf8_lossy(headers.get("content-type").unwrap_or_default());
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

impl Rewrite {
    /// Reshapes a token response, and lets any other response pass. Only an empty or malformed body
    /// is an error, and in a dry run not even that.
    pub fn reshape_or_pass(
        &self,
        endpoint: &Endpoint,
        expectation: &Expectation,
        headers: &Headers,
        body: &[u8],
        platform: &dyn Platform,
    ) -> Result<Verdict, Error> {
        let encoding = Encoding::read(headers)?;
        let refusal = match self.reshape(endpoint, expectation, encoding, body, platform) {
            Ok(reply) if reply.delivery.is_some() => return Ok(Verdict::Reply(reply)),
            other => other.err(),
        };
        let plain = self.inflated(body, encoding)?;
        let text = String::from_utf8_lossy(&plain);
        let text = text.trim_start_matches('\u{feff}').trim();
        let must_be_json = match media_type(headers) {
            _ if text.is_empty() => true,
            // UTF-16 text and streams of JSON values are not expected to parse as one JSON value.
            kind if text.contains('\0') || kind.contains("ndjson") || kind.contains("json-seq") => {
                false
            }
            kind => kind.ends_with("json") || text.starts_with('{'),
        };
        match refusal {
            Some(error)
                if must_be_json && !crate::json::is_valid(text) && self.dry_run.is_none() =>
            {
                Err(error)
            }
            _ => Ok(Verdict::Pass(plain.into_owned())),
        }
    }
}
