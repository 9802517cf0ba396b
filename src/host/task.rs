//! Running the core's futures on the proxy's callbacks.
//!
//! One future is polled at a time, so two cells do the work of an executor: the future leaves word
//! of what it waits for, and finds the answer that was left for it.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    task::{Context, Poll, Waker},
    time::Duration,
};

use proxy_wasm::{
    hostcalls,
    types::{BufferType, MapType},
};

use crate::{
    platform::{Call, CallReply, Incident, Later},
    request::Headers,
    time::Timestamp,
};

/// Far more than any answer that the filter asks for.
const MAX_REPLY: usize = 1024 * 1024;

thread_local! {
    static STIRS: Cell<u32> = const { Cell::new(0) };
    static WORD: RefCell<Word> = RefCell::default();
    static ANSWER: RefCell<Option<Answer>> = const { RefCell::new(None) };
}

/// The token of a call, and its reply if it got one.
pub type Answer = (u32, Option<CallReply>);

/// What a future left at its last poll.
#[derive(Default)]
struct Word {
    calls: Vec<u32>,
    /// When it wants to wake, and how many milliseconds away that was.
    alarm: Option<(Timestamp, u64)>,
    /// The count of stirs, if the next one is to wake it.
    dozes_since: Option<u32>,
    incidents: Vec<Incident>,
    chores: Vec<Task<()>>,
}

pub struct Task<T> {
    future: Later<'static, T>,
    word: Word,
}

impl<T> Task<T> {
    pub fn new(future: impl Future<Output = T> + 'static) -> Self {
        Self { future: Box::pin(future), word: Word::default() }
    }

    pub fn resume(&mut self, answer: Option<Answer>) -> Poll<T> {
        ANSWER.set(answer);
        let result = self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        ANSWER.set(None);
        self.word = WORD.take();
        result
    }

    pub fn awaits(&self, token: u32) -> bool {
        self.word.calls.contains(&token)
    }

    /// Milliseconds between the ticks that it needs.
    pub fn next_look(&self) -> Option<u64> {
        self.word.alarm.map(|(_, away)| away)
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        // A clock that was set back must not put it off.
        self.word.alarm.is_some_and(|(at, away)| now >= at || at.since(now) > away)
            || self.word.dozes_since.is_some_and(|then| then != stirs())
    }

    /// The work that it has left for the worker.
    pub fn take_chores(&mut self) -> Vec<Task<()>> {
        std::mem::take(&mut self.word.chores)
    }

    pub fn take_incidents(&mut self) -> Vec<Incident> {
        std::mem::take(&mut self.word.incidents)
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
    poll_fn(|_| {
        let own = ANSWER.with_borrow_mut(|answer| answer.take_if(|(of, _)| *of == token));
        own.map(|(_, reply)| Poll::Ready(reply)).unwrap_or_else(|| {
            WORD.with_borrow_mut(|word| word.calls.push(token));
            Poll::Pending
        })
    })
    .await
}

pub async fn sleep(millis: u64, clock: fn() -> Timestamp) {
    let mut end = None;
    poll_fn(|_| {
        let now = clock();
        let end = *end.get_or_insert(now.plus(millis));
        let away = end.since(now);
        if away == 0 || away > millis {
            return Poll::Ready(());
        }
        WORD.with_borrow_mut(|word| word.alarm = word.alarm.into_iter().chain([(end, away)]).min());
        Poll::Pending
    })
    .await;
}

pub async fn doze(mut sleep: Later<'_, ()>) {
    let then = stirs();
    poll_fn(|context| {
        if then != stirs() {
            return Poll::Ready(());
        }
        WORD.with_borrow_mut(|word| word.dozes_since = Some(then));
        sleep.as_mut().poll(context)
    })
    .await;
}

pub fn stir() {
    STIRS.set(stirs().wrapping_add(1));
}

pub fn stirs() -> u32 {
    STIRS.get()
}

pub fn leave(chore: Task<()>) {
    WORD.with_borrow_mut(|word| word.chores.push(chore));
}

pub fn report(incident: Incident) {
    WORD.with_borrow_mut(|word| word.incidents.push(incident));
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
