//! The interface between the state machine and its driver: events go in, and commands come out.

use std::{borrow::Cow, rc::Rc};

use crate::{
    Error, Platform,
    endpoint::Endpoint,
    endpoint::Service,
    platform::AuditEvent,
    request::{Headers, Request},
    response::Reply,
    rewrite::Edit,
    time::Timestamp,
};

/// One of the two messages of an HTTP stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Request,
    Response,
}

/// What one callback delivers after a message's headers: a part of the body, or the trailers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunk {
    /// Body data, of which Envoy's buffer holds `size` bytes.
    Data { size: usize, end_of_stream: bool },
    /// Trailers end the message. When there are trailers, no data chunk has `end_of_stream` set.
    Trailers,
}

impl Chunk {
    pub fn is_last(self) -> bool {
        !matches!(self, Self::Data { end_of_stream: false, .. })
    }
}

/// An input to the state machine.
pub enum Event {
    Headers {
        direction: Direction,
        end_of_stream: bool,
    },
    Chunk(Direction, Chunk),
    /// Time has passed during the wait for a body.
    Tick(Timestamp),
    /// The worker has no room for this request to go on waiting for a body.
    Overloaded,
    /// The result of [`Command::Serve`].
    Served(Result<Reply, Error>),
    /// The service reported an event while it was working on [`Command::Serve`].
    Audit(AuditEvent),
    /// The stream is gone, or Envoy is about to start it again for an internal redirect.
    Closed,
}

/// What the state machine may read while it handles an event. No method here changes the stream.
pub trait StreamView: Platform {
    /// A message's headers. Call this only while the headers have not been forwarded.
    fn headers(&self, direction: Direction) -> Headers;

    /// The first `size` bytes of Envoy's body buffer, which holds the current chunk.
    fn data(&self, direction: Direction, size: usize) -> Vec<u8>;

    /// How many bytes of the request the proxy has received, including header names and values.
    fn request_bytes(&self) -> Option<u64>;

    /// Whether the proxy has received the last byte of an upstream's response.
    fn has_whole_response(&self) -> bool;

    /// Envoy's `response.code_details`, which says what produced the response, such as
    /// `via_upstream`.
    fn response_details(&self) -> Vec<u8>;
}

/// An action that the state machine asks its driver to take.
pub enum Command {
    /// Sets a header, or removes it if the value is `None`.
    SetHeader(Direction, &'static str, Option<Cow<'static, [u8]>>),
    ReplaceResponseHeaders(Headers),
    /// Replaces the `replaced_len` bytes that Envoy's body buffer holds with `data`.
    Write {
        direction: Direction,
        replaced_len: usize,
        data: Vec<u8>,
    },
    ClearTrailers(Direction),
    /// Lets a paused message continue along the filter chain.
    Resume(Direction),
    /// Resets the stream. This is the last resort, for when the response headers have been
    /// forwarded and no body can be written after them.
    Reset,
    /// Sends a local reply.
    Reply(Rc<Reply>),
    /// Runs the endpoint's service, whose result comes back as [`Event::Served`].
    Serve(Service, Rc<Endpoint>, Box<Request>),
    /// Sets the audit record for the access log, replacing any earlier record.
    SetAuditRecord(Vec<u8>),
    /// Adds one to a counter of the endpoint with this index.
    Count(usize, &'static str),
    /// Counts the outcome that a dry run has spared, for the endpoint with this index.
    CountWould(usize, &'static str),
    /// Writes a fault to the operator's log.
    Log(String),
    /// Saves the request's state for the stream that an internal redirect starts.
    SaveRedirect(Box<super::Redirect>),
}

/// What Envoy should do with the headers or the chunk that an event delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FilterStatus {
    Continue,
    Pause,
}

/// The commands that result from one event. The driver must execute them in order.
#[derive(Default)]
pub struct Commands(pub Vec<Command>);

impl Commands {
    pub fn push(&mut self, command: Command) {
        self.0.push(command);
    }

    pub fn edit(&mut self, direction: Direction, edits: impl IntoIterator<Item = Edit>) {
        self.0.extend(
            edits.into_iter().map(|(name, value)| Command::SetHeader(direction, name, value)),
        );
    }

    /// Sets `content-length`, or removes it if `length` is `None`.
    pub fn set_length(&mut self, direction: Direction, length: Option<usize>) {
        self.edit(
            direction,
            [("content-length", length.map(|it| it.to_string().into_bytes().into()))],
        );
    }

    /// Discards a chunk's data from Envoy's buffer.
    pub fn drop_data(&mut self, direction: Direction, chunk: Chunk) {
        if let Chunk::Data { size: replaced_len @ 1.., .. } = chunk {
            self.push(Command::Write { direction, replaced_len, data: Vec::new() });
        }
    }
}
