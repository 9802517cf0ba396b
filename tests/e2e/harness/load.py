"""Many requests, quickly."""

import collections
import contextlib
import socket

from .client import FORM, TIMEOUT, basic
from .configs import SECRET


def raw_post(path, form, client="app"):
    return (
        f"POST {path} HTTP/1.1\r\nhost: a\r\nauthorization: {basic(client, SECRET)}\r\n"
        f"content-type: {FORM}\r\ncontent-length: {len(form)}\r\n\r\n{form}"
    ).encode()


def flood(envoy, path, form, count, client="app"):
    """Posts one form `count` times over a few connections, and counts the statuses."""
    request = raw_post(path, form, client)
    statuses = collections.Counter()
    with contextlib.ExitStack() as stack:
        address = "127.0.0.1", envoy.port
        sockets = [
            stack.enter_context(socket.create_connection(address, TIMEOUT)) for _ in range(16)
        ]
        for sent in range(0, count, len(sockets)):
            batch = sockets[: count - sent]
            for sock in batch:
                sock.sendall(request)
            statuses.update(read_status(sock) for sock in batch)
    return statuses


def read_status(sock):
    """Reads one response that ends in a JSON object."""
    received = b""
    while not received.endswith(b"}"):
        data = sock.recv(65536)
        assert data, "the connection closed"
        received += data
    return int(received[9:12])
