//! An error as the client gets it.

use super::Reply;
use crate::{Error, json};

impl Error {
    pub fn reply(&self) -> Reply {
        let mut reply = Reply::error(self.status, self.code.as_str(), &self.description);
        reply.headers.extend(self.header);
        reply
    }
}

impl Reply {
    pub(crate) fn error(status: u16, code: &str, description: &str) -> Self {
        // RFC 6749 §5.2 allows printable ASCII without `"` and `\`.
        let printable =
            |c| if matches!(c, ' '..='~') && !matches!(c, '"' | '\\') { c } else { '?' };
        let description: String = description.chars().map(printable).collect();
        let mut body = json::Object::new();
        body.string("error", code);
        body.string("error_description", &description);
        Self::private(status, body.finish())
    }
}
