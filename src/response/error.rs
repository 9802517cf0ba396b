//! An error as the client gets it.

use super::Reply;
use crate::{Error, json};

impl Error {
    pub fn reply(&self) -> Reply {
        // RFC 6749 §5.2 allows printable ASCII without `"` and `\`.
        let printable =
            |c| if matches!(c, ' '..='~') && !matches!(c, '"' | '\\') { c } else { '?' };
        let description: String = self.description.chars().map(printable).collect();
        let mut body = json::Object::new();
        body.string("error", self.code.as_str());
        body.string("error_description", &description);
        let mut reply = Reply::private(self.status, body.finish());
        reply.headers.extend(self.header);
        reply
    }
}
