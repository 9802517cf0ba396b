//! Wraps the proxy-wasm host calls in the interfaces that the core and the state machine use.
//!
//! Headers are read as bytes, because the SDK's string getters panic on anything that is not UTF-8.

use std::{
    cell::RefCell,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use proxy_wasm::{
    hostcalls,
    types::{BufferType, MapType},
};

use super::{
    machine::{Direction, StreamView},
    peer,
    properties::property,
    runtime,
};
use crate::{
    Error, Platform,
    endpoint::Endpoint,
    platform::{AuditEvent, BackgroundTask, BoxFuture, Call, CallReply, PeerCertificate},
    request::Headers,
    response::Reply,
    time::Timestamp,
};

/// Randomness is fetched this many bytes at a time, since a host call costs the same whatever its
/// size.
const POOL_SIZE: usize = 1024;

thread_local! {
    /// Random bytes that have been fetched and not yet used.
    static POOL: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    /// The events reported during the current poll, until [`take_audit_events`] collects them.
    static AUDIT_EVENTS: RefCell<Vec<AuditEvent>> = const { RefCell::new(Vec::new()) };
}

/// The real [`Platform`] and [`StreamView`]. Host calls about a stream apply to the proxy's current
/// effective context.
pub struct Proxy;

impl Platform for Proxy {
    fn now(&self) -> Timestamp {
        runtime::wall_clock()
    }

    fn fill_random(&self, bytes: &mut [u8]) -> Result<(), Error> {
        POOL.with_borrow_mut(|pool| {
            if pool.len() < bytes.len() {
                let mut fresh = vec![0; POOL_SIZE.max(bytes.len())];
                getrandom::fill(&mut fresh)
                    .map_err(|_| Error::internal("the proxy gave no randomness"))?;
                *pool = fresh;
            }
            bytes.fill_with(|| pool.pop().unwrap_or_default());
            Ok(())
        })
    }

    fn peer(&self) -> Option<IpAddr> {
        let address = String::from_utf8(property(&["source", "address"])?).ok()?;
        address.parse::<SocketAddr>().ok().map(|address| address.ip())
    }

    fn peer_certificate(&self) -> PeerCertificate {
        peer::certificate(self)
    }

    fn peer_certificate_digest(&self) -> Option<String> {
        peer::certificate_digest()
    }

    fn shared(&self, key: &str) -> (Vec<u8>, Option<u32>) {
        let (value, revision) = hostcalls::get_shared_data(key).unwrap_or_default();
        (value.unwrap_or_default(), revision)
    }

    fn swap_shared(&self, key: &str, value: &[u8], revision: Option<u32>) -> bool {
        // Without a revision (a CAS value), the proxy writes unconditionally. An absent key accepts
        // any revision, so passing a revision that is never current makes the first write fail if
        // another worker has created the key in the meantime.
        hostcalls::set_shared_data(key, Some(value), revision.or(Some(u32::MAX))).is_ok()
    }

    fn foreign(&self, name: &str, arguments: &[u8]) -> Option<Vec<u8>> {
        hostcalls::call_foreign_function(name, Some(arguments)).ok().map(Option::unwrap_or_default)
    }

    fn call<'a>(&'a self, call: Call<'a>) -> BoxFuture<'a, Option<CallReply>> {
        Box::pin(runtime::call(call))
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'_, ()> {
        Box::pin(runtime::sleep(duration))
    }

    fn spawn(&self, task: BackgroundTask) -> Option<BackgroundTask> {
        let Some(runtime) = runtime::current() else { return Some(task) };
        runtime.spawn_background(task(&Self));
        None
    }

    fn report(&self, event: AuditEvent) {
        AUDIT_EVENTS.with_borrow_mut(|events| events.push(event));
    }
}

impl StreamView for Proxy {
    fn headers(&self, direction: Direction) -> Headers {
        Headers(hostcalls::get_map_bytes(direction.map()).unwrap_or_default())
    }

    fn data(&self, direction: Direction, size: usize) -> Vec<u8> {
        if size == 0 {
            return Vec::new();
        }
        hostcalls::get_buffer(direction.buffer(), 0, size).ok().flatten().unwrap_or_default()
    }

    fn request_bytes(&self) -> Option<u64> {
        property(&["request", "total_size"])?.try_into().ok().map(u64::from_le_bytes)
    }

    fn has_whole_response(&self) -> bool {
        // Envoy measures this latency up to the upstream's last byte, so the attribute is absent
        // until that byte has arrived.
        property(&["response", "backend_latency"]).is_some()
    }

    fn response_details(&self) -> Vec<u8> {
        property(&["response", "code_details"]).unwrap_or_default()
    }
}

/// Removes and returns the audit events that the service reported during its latest poll.
pub fn take_audit_events() -> Vec<AuditEvent> {
    AUDIT_EVENTS.take()
}

/// Sends `reply` to the client as a local reply.
pub fn send(reply: &Reply) {
    send_with(reply, None);
}

/// Sends `reply` to the client as a local reply, with an optional extra header.
pub fn send_with(reply: &Reply, header: Option<(&str, &str)>) {
    let headers = reply.headers.iter().copied().chain(header).collect();
    let _ = hostcalls::send_http_response(reply.status.into(), headers, Some(&reply.body));
}

/// Removes the request headers or trailers that an API could mistake for a guard's identity
/// headers.
pub fn remove_reserved(endpoint: &Endpoint, map: MapType) {
    if endpoint.reserved_headers.is_empty() {
        return;
    }
    for (name, _) in hostcalls::get_map_bytes(map).unwrap_or_default() {
        if endpoint.reserves(&name) {
            let _ = hostcalls::set_map_value_bytes(map, &name, None);
        }
    }
}

/// Resets the current HTTP stream.
pub fn reset() {
    let _ = hostcalls::reset_http_response();
}

pub fn replace_response_headers(Headers(headers): &Headers) {
    let pairs = headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()));
    let _ = hostcalls::set_map_bytes(MapType::HttpResponseHeaders, pairs.collect());
}

/// The host calls on a stream's request or response.
///
/// The SDK panics on any failure of these calls, so there is no error to handle. In particular,
/// callers must not touch headers that have been forwarded, or a body buffer that does not exist.
impl Direction {
    pub fn header(self, name: &str) -> Vec<u8> {
        hostcalls::get_map_value_bytes(self.map(), name).ok().flatten().unwrap_or_default()
    }

    /// Sets a header, or removes it if `value` is `None`.
    pub fn set_header(self, name: &str, value: Option<&[u8]>) {
        let _ = hostcalls::set_map_value_bytes(self.map(), name, value);
    }

    /// Replaces the first `replaced_len` bytes of Envoy's body buffer with `data`.
    pub fn write(self, replaced_len: usize, data: &[u8]) {
        let _ = hostcalls::set_buffer(self.buffer(), 0, replaced_len, data);
    }

    pub fn clear_trailers(self) {
        let map = match self {
            Self::Request => MapType::HttpRequestTrailers,
            Self::Response => MapType::HttpResponseTrailers,
        };
        let _ = hostcalls::set_map_bytes(map, Vec::new());
    }

    pub fn resume(self) {
        let _ = match self {
            Self::Request => hostcalls::resume_http_request(),
            Self::Response => hostcalls::resume_http_response(),
        };
    }

    fn map(self) -> MapType {
        match self {
            Self::Request => MapType::HttpRequestHeaders,
            Self::Response => MapType::HttpResponseHeaders,
        }
    }

    fn buffer(self) -> BufferType {
        match self {
            Self::Request => BufferType::HttpRequestBody,
            Self::Response => BufferType::HttpResponseBody,
        }
    }
}
