"""Ports that no other test process takes, even while the server on one is down."""

import socket
import threading

# Below the kernel's ephemeral range.
BLOCKS = range(20000, 32700, 100)

_claims, _unused, _lock = [], [], threading.Lock()


def free_port():
    """One whose successor is free too."""
    with _lock:
        while True:
            if not _unused:
                _claim_block()
            port = _unused.pop()
            with socket.socket() as first, socket.socket() as second:
                if _bind(first, port) and _bind(second, port + 1):
                    return port


def _claim_block():
    """A process owns a block for as long as it keeps the block's first port bound."""
    claim = socket.socket()
    start = next((it for it in BLOCKS if _bind(claim, it)), None)
    assert start, "every block of ports is taken"
    _claims.append(claim)
    _unused.extend(range(start + 2, start + BLOCKS.step, 2))


def _bind(unbound, port):
    try:
        unbound.bind(("127.0.0.1", port))
    except OSError:
        return False
    return True
