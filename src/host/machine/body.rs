//! Collects a request or response body in the filter's own memory.
//!
//! Data that a filter leaves in Envoy's buffer is shared with the whole filter chain. Once the
//! headers have been forwarded, any other filter that resumes, and any retry, sends that data on.
//! So each chunk is taken out of the buffer as it arrives, and only a checked body is written back.
//! The one exception is in [`Body::is_small_and_in_buffer`].

use super::events::{Chunk, Command, Commands, Direction, FilterStatus, StreamView};

/// Up to this size, the chunks of a body of unknown length are paused, so that Envoy still has a
/// buffer to write into if the body ends in trailers. That buffer is subject to the proxy's buffer
/// limit, which is 32 KiB on Envoy Gateway.
const MAX_PAUSED_BODY: usize = 15 * 1024;

/// Up to this size, a whole body may stay in Envoy's buffer behind held headers. Any buffer limit
/// allows that much.
const MAX_LEFT_IN_BUFFER: usize = 1024;

/// The bytes of one body so far, and the state of Envoy's buffer for that body.
pub struct Body {
    direction: Direction,
    /// The `content-length`.
    length: Option<usize>,
    /// Whether the message has a `trailer` header.
    announces_trailers: bool,
    pub bytes: Vec<u8>,
    /// The size of the current chunk, while that chunk is still in Envoy's buffer.
    in_buffer: usize,
    /// Whether Envoy has a buffer to write into. Between chunks, and in the trailers callback,
    /// there is a buffer only if the last chunk was paused.
    has_buffer: bool,
}

impl Body {
    pub fn new(direction: Direction, length: Option<usize>, announces_trailers: bool) -> Self {
        Self {
            direction,
            length,
            announces_trailers,
            bytes: Vec::new(),
            in_buffer: 0,
            has_buffer: false,
        }
    }

    /// The size that the body would have with `chunk` added.
    pub fn size_with(&self, chunk: Chunk) -> usize {
        match chunk {
            Chunk::Data { size, .. } => self.bytes.len().saturating_add(size),
            Chunk::Trailers => self.bytes.len(),
        }
    }

    /// Notes that `chunk` is in Envoy's buffer, without reading it.
    pub fn note_chunk(&mut self, chunk: Chunk) {
        if let Chunk::Data { size, .. } = chunk {
            (self.in_buffer, self.has_buffer) = (size, true);
        }
    }

    pub fn read(&mut self, chunk: Chunk, view: &dyn StreamView) {
        self.note_chunk(chunk);
        match view.data(self.direction, self.in_buffer) {
            data if self.bytes.is_empty() => self.bytes = data,
            data => self.bytes.extend(data),
        }
    }

    /// Whether the body has exactly as many bytes as its `content-length` says.
    pub fn is_full(&self) -> bool {
        self.length == Some(self.bytes.len())
    }

    /// Whether the body is small, and all of it is in Envoy's buffer. While the headers are held,
    /// nothing can send such a body on, so leaving it there is safe and saves host calls.
    pub fn is_small_and_in_buffer(&self) -> bool {
        self.length == Some(self.in_buffer) && self.in_buffer <= MAX_LEFT_IN_BUFFER
    }

    pub fn is_writable(&self) -> bool {
        self.has_buffer
    }

    /// Empties Envoy's buffer, and returns the status for a chunk that does not end the body.
    /// `may_be_whole` is false if the bytes so far cannot be a complete, readable body.
    pub fn await_more(
        &mut self,
        can_edit_headers: bool,
        may_be_whole: bool,
        out: &mut Commands,
    ) -> FilterStatus {
        // Only a paused chunk leaves a buffer for the trailers callback to write into.
        let may_end_in_trailers = self.length.is_none()
            && may_be_whole
            && (self.announces_trailers || self.bytes.len() <= MAX_PAUSED_BODY);
        if can_edit_headers || may_end_in_trailers {
            return self.pause(out);
        }
        self.clear(out);
        self.has_buffer = false;
        FilterStatus::Continue
    }

    pub fn pause(&mut self, out: &mut Commands) -> FilterStatus {
        self.clear(out);
        FilterStatus::Pause
    }

    /// Removes the current chunk from Envoy's buffer.
    pub fn clear(&mut self, out: &mut Commands) {
        self.write(Vec::new(), out);
    }

    /// Replaces the current chunk in Envoy's buffer with `data`.
    pub fn write(&mut self, data: Vec<u8>, out: &mut Commands) {
        let replaced_len = std::mem::take(&mut self.in_buffer);
        if replaced_len > 0 || !data.is_empty() {
            out.push(Command::Write { direction: self.direction, replaced_len, data });
        }
    }

    /// Like [`Self::write`], but saves the host call if the buffer already holds exactly `data`.
    pub fn write_if_changed(&mut self, data: Vec<u8>, out: &mut Commands) {
        if self.in_buffer != self.bytes.len() || data != self.bytes {
            self.write(data, out);
        }
    }
}
