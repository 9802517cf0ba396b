//! Calling another server, at the one URL that the configuration gives.

use serde_json::Value;

use crate::{
    Platform,
    error::{Code, Error},
    platform::{Call, CallReply},
};

/// The largest answer, in bytes.
const MAX_ANSWER: usize = 256 * 1024;

#[derive(Clone)]
pub(crate) struct Server {
    /// Its place in the configuration, for the log.
    pub label: String,
    pub cluster: String,
    pub authority: String,
    /// With any query.
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub timeout: u64,
}

impl Server {
    pub async fn get(&self, platform: &dyn Platform) -> Result<CallReply, Error> {
        self.call(&[(":method", "GET")], Vec::new(), platform).await
    }

    pub async fn post(
        &self,
        content_type: &str,
        body: Vec<u8>,
        platform: &dyn Platform,
    ) -> Result<CallReply, Error> {
        self.call(&[(":method", "POST"), ("content-type", content_type)], body, platform).await
    }

    /// The JSON of a 200. A redirect is not followed.
    pub fn document(&self, (status, body): CallReply) -> Result<Value, Error> {
        match status {
            200 if body.len() > MAX_ANSWER => Err(self.failure("its answer is over 256 KiB")),
            200 => {
                serde_json::from_slice(&body).map_err(|_| self.failure("its answer is not JSON"))
            }
            _ => Err(self.failure(&format!("it, or the proxy for it, answered {status}"))),
        }
    }

    pub fn failure(&self, cause: &str) -> Error {
        Code::TemporarilyUnavailable
            .because("a server that this depends on is unavailable; try again")
            .detail(format!("{}: {cause}", self.label))
    }

    async fn call(
        &self,
        own: &[(&str, &str)],
        body: Vec<u8>,
        platform: &dyn Platform,
    ) -> Result<CallReply, Error> {
        let target = [(":authority", &*self.authority), (":path", &self.path)];
        let configured = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers = (target.into_iter().chain(own.iter().copied()))
            .chain([("accept", "application/json")])
            .chain(configured)
            .collect();
        let call = Call { cluster: &self.cluster, headers, body, timeout: self.timeout };
        platform
            .call(call)
            .await
            .ok_or_else(|| self.failure("it gave no answer, or the proxy has no such cluster"))
    }
}
