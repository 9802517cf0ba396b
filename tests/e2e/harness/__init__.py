"""Real Envoy, a scriptable upstream and a client that controls the wire."""

from .client import FORM, WIRES, Response, Wire, basic, send
from .command import run_rendered, tokenwright
from .configs import SECRET, claims, issuing, jwks, pem, private_key, service, signed
from .control_planes import (
    EnvoyGateway,
    IstioSidecar,
    composite_filter,
    manifests,
    rendered_filter,
    rendered_manager,
)
from .envoy import BUFFER, NEWEST, ROOT, Envoy, Host, eventually, plugin_in, wasm_filter
from .etcd import Etcd
from .load import flood, raw_post
from .ports import free_port
from .upstream import Answer, Upstream

__all__ = [
    "BUFFER", "FORM", "NEWEST", "ROOT", "SECRET", "WIRES", "Answer", "Envoy", "EnvoyGateway", "Etcd", "Host", "IstioSidecar",
    "Response", "Upstream", "Wire", "basic", "claims", "composite_filter", "eventually", "flood", "free_port", "issuing", "jwks", "manifests",
    "pem", "plugin_in", "private_key", "raw_post", "rendered_filter", "rendered_manager", "run_rendered", "send", "service", "signed", "tokenwright", "wasm_filter",
]  # fmt: skip
