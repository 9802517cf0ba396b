//! A model of Envoy that executes the state machine's commands. It fails the test where the module
//! would trap on Envoy, and records which bytes would leave the filter.

use std::{mem, net::IpAddr, rc::Rc, time::Duration};

use super::super::*;
use crate::{
    Platform,
    platform::{BoxFuture, Call, CallReply},
    request::Headers,
    response::Reply,
    time::Timestamp,
};

/// The request or the response, as the rest of the filter chain sees it.
#[derive(Default)]
pub struct Lane {
    headers: Vec<(String, Vec<u8>)>,
    /// Whether the headers are paused at the filter, which may still change them.
    pub is_stopped: bool,
    /// The chunks that arrived behind paused headers, on a host that does not hold headers.
    kept_back: Vec<(Vec<u8>, Chunk)>,
    buffer: Option<Vec<u8>>,
    trailers: Vec<u8>,
    received: usize,
    /// Whether the proxy has received the last chunk.
    pub is_over: bool,
    /// Every byte that has left the filter, or that Envoy would send on if another filter resumed.
    pub exposed: Vec<u8>,
    /// Whether the whole message has been forwarded.
    pub has_ended: bool,
}

/// One stream on a simulated host, with the state machine under test.
pub struct Model {
    config: Rc<Config>,
    holding: HeaderHolding,
    holds: bool,
    machine: Option<StateMachine>,
    pub request: Lane,
    pub response: Lane,
    pub is_serving: bool,
    pub reply: Option<Rc<Reply>>,
    pub is_reset: bool,
    pub counted: Vec<&'static str>,
    now: Timestamp,
}

impl Model {
    pub fn new(config: &Rc<Config>, path: &str, holds: bool, hold_headers: Option<bool>) -> Self {
        let endpoint = config.routes.find(path.as_bytes(), Vec::new).unwrap().unwrap();
        Self {
            config: Rc::clone(config),
            holding: HeaderHolding::new(hold_headers),
            holds,
            machine: Some(StateMachine::new(Rc::clone(endpoint))),
            request: Lane::default(),
            response: Lane::default(),
            is_serving: false,
            reply: None,
            is_reset: false,
            counted: Vec::new(),
            now: Timestamp(1),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.reply.is_some() || self.is_reset || self.response.has_ended
    }

    pub fn has_timer(&self) -> bool {
        self.machine.as_ref().unwrap().awaited_body().is_some()
    }

    pub fn send_headers(&mut self, direction: Direction, headers: &[(&str, &str)]) {
        let lane = self.lane(direction);
        lane.headers =
            headers.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect();
        lane.is_stopped = true;
        if self.step(Event::Headers { direction, end_of_stream: false }) == FilterStatus::Continue {
            self.let_headers_go(direction);
        }
    }

    /// With `Chunk::Trailers`, `bytes` are the trailers.
    pub fn send(&mut self, direction: Direction, bytes: &[u8], chunk: Chunk) {
        let holds = self.holds;
        let lane = self.lane(direction);
        lane.received += if chunk == Chunk::Trailers { 0 } else { bytes.len() };
        lane.is_over = chunk.is_last();
        if lane.is_stopped && !holds {
            lane.kept_back.push((bytes.into(), chunk));
        } else {
            self.deliver(direction, bytes.into(), chunk);
        }
    }

    pub fn tick(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
        if self.has_timer() {
            self.step(Event::Tick(self.now));
        }
    }

    pub fn finish_serving(&mut self) {
        self.is_serving = false;
        self.step(Event::Served(Ok(Reply::private(200, b"issued".into()))));
    }

    fn deliver(&mut self, direction: Direction, bytes: Vec<u8>, chunk: Chunk) {
        if self.is_finished() {
            return;
        }
        let lane = self.lane(direction);
        let chunk = match chunk {
            Chunk::Data { end_of_stream, .. } => {
                let buffer = lane.buffer.get_or_insert_default();
                buffer.extend(bytes);
                Chunk::Data { size: buffer.len(), end_of_stream }
            }
            Chunk::Trailers => {
                lane.trailers = bytes;
                chunk
            }
        };
        match self.step(Event::Chunk(direction, chunk)) {
            FilterStatus::Continue => self.flush(direction),
            FilterStatus::Pause => {
                let lane = self.lane(direction);
                if !lane.is_stopped {
                    lane.exposed.extend(lane.buffer.iter().flatten().chain(&lane.trailers));
                }
            }
        }
    }

    fn let_headers_go(&mut self, direction: Direction) {
        let lane = self.lane(direction);
        if mem::take(&mut lane.is_stopped) {
            lane.exposed.extend(lane.headers.iter().flat_map(|(_, value)| value));
        }
    }

    fn flush(&mut self, direction: Direction) {
        self.let_headers_go(direction);
        let lane = self.lane(direction);
        lane.exposed.extend(lane.buffer.take().iter().flatten().chain(&lane.trailers));
        lane.has_ended = lane.is_over && lane.kept_back.is_empty();
    }

    fn step(&mut self, event: Event) -> FilterStatus {
        let is_data = matches!(event, Event::Chunk(_, Chunk::Data { .. }));
        let mut machine = self.machine.take().unwrap();
        let (commands, filter_status) = machine.step(event, &self.config, &self.holding, self);
        self.machine = Some(machine);
        let mut resumed = None;
        for command in commands.0 {
            match command {
                Command::SetHeader(direction, name, value) => {
                    let headers = self.held_headers(direction);
                    headers.retain(|(own, _)| own != name);
                    headers.extend(value.map(|value| (name.into(), value.into())));
                }
                Command::ReplaceResponseHeaders(new) => {
                    *self.held_headers(Direction::Response) = new.0
                }
                Command::Write { direction, replaced_len, data } => {
                    self.lane(direction)
                        .buffer
                        .as_mut()
                        .expect("there is no buffer")
                        .splice(..replaced_len, data);
                }
                Command::ClearTrailers(direction) => self.lane(direction).trailers.clear(),
                Command::Resume(direction) => resumed = Some(direction),
                Command::Reset => self.is_reset = true,
                Command::Reply(reply) => {
                    assert!(self.response.exposed.is_empty(), "a reply after the response began");
                    assert!(self.reply.replace(reply).is_none(), "two replies");
                }
                Command::Serve(..) => self.is_serving = true,
                Command::Count(_, event) => self.counted.push(event),
                Command::CountWould(..)
                | Command::SetAuditRecord(_)
                | Command::Log(_)
                | Command::SaveRedirect(_) => {}
            }
        }
        self.is_serving &= self.machine.as_ref().unwrap().is_serving();
        // Envoy resumes a message only after the filter's callback has returned.
        if let Some(direction) = resumed {
            self.let_headers_go(direction);
            // Resuming does not forward the data chunk whose callback is running.
            if self.lane(direction).kept_back.is_empty() && !is_data {
                self.flush(direction);
            }
            while !self.lane(direction).kept_back.is_empty() {
                let (bytes, chunk) = self.lane(direction).kept_back.remove(0);
                self.deliver(direction, bytes, chunk);
            }
        }
        filter_status
    }

    fn held_headers(&mut self, direction: Direction) -> &mut Vec<(String, Vec<u8>)> {
        let lane = self.lane(direction);
        assert!(lane.is_stopped, "the {direction:?}'s headers have gone");
        &mut lane.headers
    }

    fn lane(&mut self, direction: Direction) -> &mut Lane {
        match direction {
            Direction::Request => &mut self.request,
            Direction::Response => &mut self.response,
        }
    }

    fn seen(&self, direction: Direction) -> &Lane {
        match direction {
            Direction::Request => &self.request,
            Direction::Response => &self.response,
        }
    }
}

impl StreamView for Model {
    fn headers(&self, direction: Direction) -> Headers {
        assert!(self.seen(direction).is_stopped, "the {direction:?}'s headers have gone");
        Headers(self.seen(direction).headers.clone())
    }

    fn data(&self, direction: Direction, size: usize) -> Vec<u8> {
        self.seen(direction).buffer.as_deref().unwrap_or_default()[..size].into()
    }

    fn request_bytes(&self) -> Option<u64> {
        let headers = self.request.headers.iter().map(|(name, value)| name.len() + value.len());
        Some((headers.sum::<usize>() + self.request.received) as u64)
    }

    fn has_whole_response(&self) -> bool {
        self.response.is_over
    }

    fn response_details(&self) -> Vec<u8> {
        b"via_upstream".into()
    }
}

/// In these tests the state machine needs only the time from its platform.
impl Platform for Model {
    fn now(&self) -> Timestamp {
        self.now
    }

    fn fill_random(&self, _: &mut [u8]) -> Result<(), Error> {
        panic!()
    }

    fn peer(&self) -> Option<IpAddr> {
        None
    }

    fn shared(&self, _: &str) -> (Vec<u8>, Option<u32>) {
        panic!()
    }

    fn swap_shared(&self, _: &str, _: &[u8], _: Option<u32>) -> bool {
        panic!()
    }

    fn foreign(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
        panic!()
    }

    fn call<'a>(&'a self, _: Call<'a>) -> BoxFuture<'a, Option<CallReply>> {
        panic!()
    }

    fn sleep(&self, _: Duration) -> BoxFuture<'_, ()> {
        panic!()
    }
}
