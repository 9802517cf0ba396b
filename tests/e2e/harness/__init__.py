"""Real Envoy, a scriptable upstream and a client that controls the wire."""

from .client import FORM, WIRES, Response, Wire, basic, send
from .configs import SECRET, claims, issuing, pem, private_key
from .envoy import NEWEST, ROOT, Envoy, Host, eventually, free_port, wasm_filter
from .upstream import Answer, Upstream

__all__ = [
    "FORM", "NEWEST", "ROOT", "SECRET", "WIRES", "Answer", "Envoy", "Host", "Response", "Upstream",
    "Wire", "basic", "claims", "eventually", "free_port", "issuing", "pem", "private_key", "send",
    "wasm_filter",
]  # fmt: skip
