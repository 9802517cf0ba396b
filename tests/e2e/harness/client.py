"""An HTTP/1.1 and HTTP/2 client that sends exactly what it is told, when it is told."""

import base64
import contextlib
import http.client
import io
import json
import socket
import time
from dataclasses import dataclass

import h2.config
import h2.connection
import h2.events

FORM = "application/x-www-form-urlencoded"
TIMEOUT = 15
GOAWAY, NO_ERROR = 7, bytes(4)


@dataclass(frozen=True)
class Wire:
    """How a request travels."""

    http2: bool = False
    late: float = 0  # seconds between the headers and the body, which then comes in pieces
    streamed: bool = False  # no content-length
    trailers: bool = False
    gap: float = 0.001  # seconds between the pieces of a late body

    def __str__(self):
        return ("h2" if self.http2 else "h1") + ("-late" if self.late else "")


WIRES = [Wire(http2, late) for http2 in (False, True) for late in (0, 0.012)]


@dataclass
class Response:
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body, object_pairs_hook=_unique)

    @property
    def error(self):
        return self.status, self.json.get("error")


def _unique(pairs):
    assert len(dict(pairs)) == len(pairs), f"duplicate keys in {pairs}"
    return dict(pairs)


def basic(client, secret):
    return "Basic " + base64.b64encode(f"{client}:{secret}".encode()).decode()


def send(port, method, path, headers=(), body=None, wire=WIRES[0], unfinished=False, heard=None):
    """`body` is bytes or a list of pieces. `unfinished` never ends it.

    `heard` is a bytearray that gets all that comes back, trailers too, even if it breaks off.
    """
    heard = bytearray() if heard is None else heard
    headers = [(_bytes(name), _bytes(value)) for name, value in headers]
    host = next((value for name, value in headers if name == b"host"), b"auth.example.com")
    headers = [header for header in headers if header[0] != b"host"]
    pieces = body
    if isinstance(body, bytes):
        pieces = [body[:5], body[5:20], body[20:]] if wire.late else [body]
    streamed = wire.streamed or wire.trailers or unfinished
    if pieces is not None and not streamed:
        headers.append((b"content-length", b"%d" % sum(map(len, pieces))))
    with socket.create_connection(("127.0.0.1", port), TIMEOUT) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line = _bytes(method), _bytes(path), host
        if wire.http2:
            return _http2(sock, line, headers, pieces, wire, unfinished, heard)
        return _http1(sock, line, headers, pieces, wire, streamed, unfinished, heard)


def _bytes(text):
    return text.encode() if isinstance(text, str) else text


def _write(sock, parts, wire):
    # The answer may come, and the connection close, before all is sent.
    with contextlib.suppress(ConnectionError):
        if not wire.late:
            sock.sendall(b"".join(parts))
            return
        for index, part in enumerate(parts):
            sock.sendall(part)
            time.sleep(wire.gap if index else wire.late)


class _Tap(io.RawIOBase):
    """A socket as `http.client` needs it, which keeps a copy of what is read."""

    def __init__(self, sock, heard):
        self._sock, self._heard = sock, heard

    def makefile(self, _mode):
        return io.BufferedReader(self)

    def readable(self):
        return True

    def readinto(self, buffer):
        count = self._sock.recv_into(buffer)
        self._heard += buffer[:count]
        return count


def _http1(sock, line, headers, pieces, wire, chunked, unfinished, heard):
    parts = [piece for piece in pieces or [] if piece]
    if pieces is not None and chunked:
        headers.append((b"transfer-encoding", b"chunked"))
        parts = [b"%x\r\n%s\r\n" % (len(piece), piece) for piece in parts]
        if not unfinished:
            parts.append(b"0\r\nx-done: 1\r\n\r\n" if wire.trailers else b"0\r\n\r\n")
    head = b"%s %s HTTP/1.1\r\nhost: %s\r\n" % line + b"".join(b"%s: %s\r\n" % it for it in headers)
    _write(sock, [head + b"\r\n", *parts], wire)
    response = http.client.HTTPResponse(_Tap(sock, heard), method=line[0].decode())
    response.begin()
    names = {name.lower() for name in response.headers}
    return Response(
        response.status, {name: response.getheader(name) for name in names}, response.read()
    )


def _http2(sock, line, headers, pieces, wire, unfinished, heard):
    connection = h2.connection.H2Connection(
        h2.config.H2Configuration(validate_outbound_headers=False)
    )
    connection.initiate_connection()
    pseudo = [*zip([b":method", b":path", b":authority"], line, strict=True), (b":scheme", b"http")]
    connection.send_headers(1, pseudo + headers, end_stream=pieces is None)
    parts = [connection.data_to_send()]
    # The tests' bodies fit the window that Envoy grants, so there is no need to wait for it.
    connection.outbound_flow_control_window = connection.streams[1].outbound_flow_control_window = (
        1 << 24
    )
    frames = [
        piece[at : at + 16384] for piece in pieces or [] for at in range(0, len(piece), 16384)
    ]
    for frame in frames:
        connection.send_data(1, frame)
        parts.append(connection.data_to_send())
    if pieces is not None and not unfinished:
        if wire.trailers:
            connection.send_headers(1, [("x-done", "1")], end_stream=True)
        else:
            connection.end_stream(1)
        parts.append(connection.data_to_send())
    _write(sock, parts, wire)

    received, body = {}, b""
    for frame in _frames(sock):
        for event in connection.receive_data(frame):
            heard += repr(getattr(event, "headers", "")).encode() + getattr(event, "data", b"")
            if isinstance(event, h2.events.ResponseReceived):
                received = {name.decode(): value.decode("latin-1") for name, value in event.headers}
            elif isinstance(event, h2.events.DataReceived):
                body += event.data
                connection.acknowledge_received_data(event.flow_controlled_length, 1)
            elif isinstance(event, h2.events.StreamEnded):
                return Response(int(received.pop(":status")), received, body)
            elif isinstance(event, h2.events.StreamReset):
                raise ConnectionResetError("the stream was reset")
        _write(sock, [connection.data_to_send()], Wire())
    raise ConnectionResetError("the connection closed")


def _frames(sock):
    """All but a graceful GOAWAY, which Envoy sends on a connection that it is draining.

    The response still follows (RFC 9113 §6.8), but h2 would take the connection for closed.
    """
    with sock.makefile("rb") as stream:
        while len(head := stream.read(9)) == 9:
            payload = stream.read(int.from_bytes(head[:3], "big"))
            if head[3] != GOAWAY or payload[4:8] != NO_ERROR:
                yield head + payload
