//! Running the core's futures on the proxy's callbacks.
//!
//! A future waits for one thing at a time, and one is polled at a time, so two cells do the work
//! of an executor: the future leaves word of what it waits for, and finds the answer left for it.

use std::{
    cell::Cell,
    future::poll_fn,
    task::{Context, Poll, Waker},
    time::Duration,
};

use proxy_wasm::{
    hostcalls,
    types::{BufferType, MapType},
};

use crate::{
    platform::{Call, CallReply, Later},
    request::Headers,
};

/// Far more than any answer from etcd about one key.
const MAX_REPLY: usize = 64 * 1024;

thread_local! {
    static AWAITED: Cell<Awaited> = const { Cell::new(Awaited::Tick) };
    static REPLY: Cell<Option<CallReply>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    Tick,
    /// The answer to the call with this token.
    Call(u32),
}

pub struct Task<T> {
    future: Later<'static, T>,
    pub awaited: Awaited,
}

impl<T> Task<T> {
    pub fn new(future: impl Future<Output = T> + 'static) -> Self {
        Self { future: Box::pin(future), awaited: Awaited::Tick }
    }

    /// Runs it on, with the answer to its call if it made one.
    pub fn resume(&mut self, reply: Option<CallReply>) -> Poll<T> {
        REPLY.set(reply);
        let result = self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        self.awaited = AWAITED.get();
        result
    }
}

pub async fn call(call: Call<'_>) -> Option<CallReply> {
    // To the proxy, a timeout of zero means none.
    let timeout = Duration::from_millis(call.timeout.max(1));
    let token = hostcalls::dispatch_http_call(
        call.cluster,
        call.headers,
        Some(&call.body),
        Vec::new(),
        timeout,
    )
    .ok()?;
    suspend(Awaited::Call(token)).await;
    REPLY.take()
}

pub async fn suspend(until: Awaited) {
    AWAITED.set(until);
    let mut resumed = false;
    poll_fn(
        |_| if std::mem::replace(&mut resumed, true) { Poll::Ready(()) } else { Poll::Pending },
    )
    .await;
}

/// The answer in the current callback. A call that failed has no headers, and must not be read.
pub fn call_reply(header_count: usize, body_size: usize) -> Option<CallReply> {
    if header_count == 0 {
        return None;
    }
    let status = Headers(hostcalls::get_map_bytes(MapType::HttpCallResponseHeaders).ok()?)
        .number(":status")?;
    let body = hostcalls::get_buffer(BufferType::HttpCallResponseBody, 0, body_size.min(MAX_REPLY))
        .ok()?;
    Some((status, body.unwrap_or_default()))
}
