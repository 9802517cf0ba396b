//! Gathering a body in the filter's own memory.
//!
//! What a filter leaves in Envoy's buffer is shared with the whole chain. Once the headers have
//! gone, any other filter that resumes, and any retry, sends it on. So each piece is taken out as
//! it comes, and only a checked body is ever written back.

use super::order::{Flow, Order, Orders, Piece, Side, View};

/// Up to this size a body of unknown length keeps a buffer open for the case of trailers. That
/// buffer is subject to the proxy's limit, which is 32 KiB on Envoy Gateway.
const KEEPS_BUFFER: usize = 15 * 1024;

pub struct Body {
    side: Side,
    /// The `content-length`.
    length: Option<usize>,
    /// It has a `trailer` header.
    announces_trailers: bool,
    pub bytes: Vec<u8>,
    /// How many of them are the present piece, and still in the proxy's buffer.
    in_buffer: usize,
    /// Between pieces, and at trailers, Envoy has a buffer only if the last piece was paused.
    has_buffer: bool,
}

impl Body {
    pub fn new(side: Side, length: Option<usize>, announces_trailers: bool) -> Self {
        Self {
            side,
            length,
            announces_trailers,
            bytes: Vec::new(),
            in_buffer: 0,
            has_buffer: false,
        }
    }

    /// The size that it has with `piece`.
    pub fn size_with(&self, piece: Piece) -> usize {
        match piece {
            Piece::Data { size, .. } => self.bytes.len().saturating_add(size),
            Piece::Trailers => self.bytes.len(),
        }
    }

    /// Notes a piece without reading it.
    pub fn skip(&mut self, piece: Piece) {
        if let Piece::Data { size, .. } = piece {
            (self.in_buffer, self.has_buffer) = (size, true);
        }
    }

    pub fn read(&mut self, piece: Piece, view: &dyn View) {
        self.skip(piece);
        match view.data(self.side, self.in_buffer) {
            data if self.bytes.is_empty() => self.bytes = data,
            data => self.bytes.extend(data),
        }
    }

    /// Whether it has as many bytes as its `content-length` says.
    pub fn is_full(&self) -> bool {
        self.length == Some(self.bytes.len())
    }

    pub fn is_writable(&self) -> bool {
        self.has_buffer
    }

    /// Empties the proxy's buffer and waits for more. `may_be_whole` is false if the bytes so far
    /// cannot be all of a readable body.
    pub fn await_more(&mut self, has_headers: bool, may_be_whole: bool, out: &mut Orders) -> Flow {
        // Only a paused piece leaves a buffer for the callback of trailers to write into.
        let may_end_in_trailers = self.length.is_none()
            && may_be_whole
            && (self.announces_trailers || self.bytes.len() <= KEEPS_BUFFER);
        if has_headers || may_end_in_trailers {
            return self.pause(out);
        }
        self.clear(out);
        self.has_buffer = false;
        Flow::Continue
    }

    pub fn pause(&mut self, out: &mut Orders) -> Flow {
        self.clear(out);
        Flow::Pause
    }

    pub fn clear(&mut self, out: &mut Orders) {
        self.write(Vec::new(), out);
    }

    /// Puts `data` into the proxy's buffer, in the place of the present piece.
    pub fn write(&mut self, data: Vec<u8>, out: &mut Orders) {
        let over = std::mem::take(&mut self.in_buffer);
        if over > 0 || !data.is_empty() {
            out.push(Order::Write { side: self.side, over, data });
        }
    }

    /// Like [`Self::write`], but it spares the call if the buffer holds just that already.
    pub fn write_unless_there(&mut self, data: Vec<u8>, out: &mut Orders) {
        if self.in_buffer != self.bytes.len() || data != self.bytes {
            self.write(data, out);
        }
    }
}
