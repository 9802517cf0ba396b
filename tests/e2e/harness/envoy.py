"""Real Envoy with the built module, as a process or under Compose."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

import compose

from . import traps
from .client import FORM, WIRES, basic, send
from .configs import SECRET
from .ports import free_port
from .upstream import Upstream

ROOT = Path(__file__).resolve().parents[3]
TYPES = "type.googleapis.com/envoy.extensions."
ROUTER = {"name": "router", "typed_config": {"@type": TYPES + "filters.http.router.v3.Router"}}
BUFFER = {
    "name": "buffer",
    "typed_config": {"@type": TYPES + "filters.http.buffer.v3.Buffer", "max_request_bytes": 65536},
}
AUDIT_LOG = {
    "name": "stdout",
    "typed_config": {
        "@type": TYPES + "access_loggers.stream.v3.StdoutAccessLog",
        "log_format": {
            "text_format_source": {
                "inline_string": "%FILTER_STATE(wasm.tokenwright.audit:PLAIN)%\n"
            }
        },
    },
}


def eventually(check, seconds=10):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.03)
    return result


@dataclass(frozen=True)
class Host:
    binary: str  # the variable that names it, or "compose"
    holds: bool = True

    def __str__(self):
        name = {"ENVOY": "newest", "OLDEST_ENVOY": "oldest"}.get(self.binary, self.binary)
        return f"{name}-{'held' if self.holds else 'unheld'}"

    @property
    def path(self):
        assert self.binary in os.environ, f"{self.binary} is unset; run the tests with `make test`"
        return str(ROOT / (shutil.which(os.environ[self.binary]) or os.environ[self.binary]))


NEWEST = Host("ENVOY")


def wasm_filter(config, holds=True, variables=(), module="dist/tokenwright.wasm"):
    plugin = {
        "name": "tokenwright",
        "allow_on_headers_stop_iteration": holds,
        "vm_config": {
            "vm_id": "tokenwright",
            "runtime": "envoy.wasm.runtime.v8",
            "code": {"local": {"filename": str(module)}},
            "environment_variables": {"host_env_keys": list(variables)},
        },
        "configuration": {
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": config if isinstance(config, str) else json.dumps(config),
        },
    }
    return {
        "name": "tokenwright",
        "typed_config": {"@type": TYPES + "filters.http.wasm.v3.Wasm", "config": plugin},
    }


def under_composite(wasm):
    """As `render` puts it, but for every request, which suits any configuration."""
    action = {
        "@type": TYPES + "filters.http.composite.v3.ExecuteFilterAction",
        "typed_config": wasm,
    }
    composite = {"@type": TYPES + "filters.http.composite.v3.Composite"}
    wrapper = {
        "@type": TYPES + "common.matching.v3.ExtensionWithMatcher",
        "extension_config": {"name": "composite", "typed_config": composite},
        "xds_matcher": {"on_no_match": {"action": {"name": "run", "typed_config": action}}},
    }
    return {"name": wasm["name"], "typed_config": wrapper}


def with_filters(listener, port, filters, **manager):
    """A copy of a listener on another port, with these filters before the router."""
    other = json.loads(json.dumps(listener))
    other["name"], other["address"]["socket_address"]["port_value"] = str(port), port
    fields = {"http_filters": [*filters, ROUTER], **manager}
    other["filter_chains"][0]["filters"][0]["typed_config"] |= fields
    return other


def plugin_in(node):
    """The Wasm plugin's settings, however deep in a filter they are."""
    if isinstance(node, dict) and "vm_config" in node:
        return node
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
    return next(filter(None, map(plugin_in, children)), None)


def cluster(name, address, **protocol):
    """`address` is a loopback port or a Unix socket, or the whole cluster."""
    if isinstance(address, dict):
        return address | {"name": name}
    where = {"pipe": {"path": str(address)}}
    if isinstance(address, int):
        where = {"socket_address": {"address": "127.0.0.1", "port_value": address}}
    options = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    return {
        "name": name,
        "load_assignment": {
            "cluster_name": name,
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": where}}]}],
        },
        "typed_extension_protocol_options": {
            options: {
                "@type": f"type.googleapis.com/{options}",
                "explicit_http_config": protocol
                or {"http_protocol_options": {"enable_trailers": True}},
            }
        },
    }


class Envoy:
    """Routes to `self.upstream`, unless a request's `x-route` header picks another way."""

    may_trap = False

    def __init__(self, config, host=NEWEST, *, env=None, filters=None, before=(), after=(),
                 clusters=None, manager=None, route=None, virtual_host=None, buffer_limit=None,
                 workers=1, flags=(), front=None):  # fmt: skip
        """`manager`, `route` (its action) and `virtual_host` go over the fields of those.

        `front` makes more listeners from the plain one.
        """
        self._front = front or (lambda _: [])
        self.host, self.env, self.workers, self.flags = host, env or {}, workers, list(flags)
        self.wire = WIRES[0]
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="tokenwright-"))
        self.folder.chmod(0o755)
        self.upstream = Upstream(self.folder / "upstream.sock")
        self._in_compose = host.binary == "compose"
        self._around, self._manager = (before, after), manager or {}
        self._route, self._virtual_host = {"timeout": "0s", **(route or {})}, virtual_host or {}
        self._limit = {"per_connection_buffer_limit_bytes": buffer_limit} if buffer_limit else {}
        self._process = None

        seen_as = Path("/etc/tokenwright") if self._in_compose else self.folder
        addresses = {"upstream": seen_as / "upstream.sock", "dead": seen_as / "nobody.sock"}
        all_clusters = [cluster(*named) for named in (addresses | (clusters or {})).items()]
        all_clusters.append(cluster("http2", addresses["upstream"], http2_protocol_options={}))
        all_clusters.append(cluster("self", 10000 if self._in_compose else self.port))
        self.reconfigure(config, filters)
        bootstrap = {
            "node": {"id": "test", "cluster": "test"},
            "admin": {
                "address": {"socket_address": {"address": "127.0.0.1", "port_value": self.port + 1}}
            },
            "dynamic_resources": {
                "lds_config": {"path_config_source": {"path": str(seen_as / "listeners.json")}}
            },
            "static_resources": {"clusters": [it | self._limit for it in all_clusters]},
        }
        (self.folder / "envoy.yaml").write_text(json.dumps(bootstrap))

    def reconfigure(self, config, filters=None):
        """Writes the listener. A running Envoy picks it up, as it would from a control plane."""
        before, after = self._around
        if filters is None:
            filters = [wasm_filter(config, self.host.holds, self.env)]
            # Where headers are held, users have either form.
            if self.host.holds and self.host.binary != "OLDEST_ENVOY":
                filters = [under_composite(*filters)]

        def when(way):
            return {"prefix": "/", "headers": [{"name": "x-route", "string_match": {"exact": way}}]}

        routes = [
            {
                "match": when("direct"),
                "direct_response": {"status": 200, "body": {"inline_string": "direct"}},
            },
            {"match": when("dead"), "route": {"cluster": "dead"}},
            {"match": when("http2"), "route": {"cluster": "http2", **self._route}},
            {"match": {"prefix": "/"}, "route": {"cluster": "upstream", **self._route}},
        ]
        manager = {
            "@type": TYPES + "filters.network.http_connection_manager.v3.HttpConnectionManager",
            "stat_prefix": "test",
            "use_remote_address": True,
            "http_protocol_options": {"enable_trailers": True},
            "route_config": {
                "virtual_hosts": [
                    {"name": "all", "domains": ["*"], "routes": routes, **self._virtual_host}
                ]
            },
            "http_filters": [*before, *filters, *after, ROUTER],
            **self._manager,
        }
        address = ("0.0.0.0", 10000) if self._in_compose else ("127.0.0.1", self.port)
        listener = {
            "@type": "type.googleapis.com/envoy.config.listener.v3.Listener",
            "name": "test",
            "address": {"socket_address": {"address": address[0], "port_value": address[1]}},
            "filter_chains": [{"filters": [{"name": "manager", "typed_config": manager}]}],
            **self._limit,
        }
        if self.workers > 1:
            listener["connection_balance_config"] = {"exact_balance": {}}
        self._send("listeners", [self._finish(listener), *self._front(listener)])

    def _finish(self, listener):
        return listener

    def _send(self, kind, resources):
        (self.folder / "next.json").write_text(json.dumps({"resources": resources}))
        (self.folder / "next.json").rename(self.folder / f"{kind}.json")

    def use_module(self, path):
        """Puts another module in the place of the built one, before the start."""
        texts = {file: file.read_text() for file in self.folder.glob("*.json")}
        assert any("tokenwright.wasm" in text for text in texts.values())
        for file, text in texts.items():
            file.write_text(re.sub(r'"[^"]*tokenwright\.wasm"', f'"{path}"', text))

    def update(self, config):
        """Reconfigures a running Envoy, and waits until it has taken the change."""
        marker = f"/{time.time_ns()}"
        self.reconfigure(
            config | {"endpoints": [*config["endpoints"], {"path": marker, "mode": "jwks"}]}
        )
        eventually(lambda: self._every_worker_serves(marker), 30)

    def start(self):
        if self._in_compose:
            compose.write_env_file(self.folder / "secrets.env", self.env)
            command, env = [*self._compose(), "up", "--no-color"], self._compose_env()
        else:
            command = [self.host.path, "-c", self.folder / "envoy.yaml", "--disable-hot-restart"]
            command += [
                "--concurrency",
                str(self.workers),
                "--file-flush-interval-msec",
                "20",
                *self.flags,
            ]
            env = os.environ | self.env
        with (self.folder / "envoy.log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=ROOT, env=env, stdout=log, stderr=log)
        eventually(self._is_ready, 60)

    def stop(self):
        if self._process and self._in_compose:
            down = [*self._compose(), "down", "--timeout", "0"]
            subprocess.run(down, cwd=ROOT, env=self._compose_env(), check=True, capture_output=True)
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self):
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(shutil.rmtree, self.folder)
        if not self.may_trap:
            self._cleanup.enter_context(traps.watching(self.folder / "envoy.log"))
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        self.upstream.stop()
        self._cleanup.close()

    @property
    def log(self):
        return (self.folder / "envoy.log").read_text(errors="replace")

    def admin(self, path):
        return send(self.port + 1, "GET", path).body.decode()

    def stat(self, name):
        return int(self.admin(f"/stats?filter={name}$").split()[-1])

    def counter(self, name):
        """One of the filter's, such as `token.issued`."""
        return self.stat(f"tokenwright.{name}")

    def settle(self):
        """Waits for the counts that a busy worker holds back for up to half a second."""
        time.sleep(1.1)

    def send(self, method, path, headers=(), body=None, wire=None, **options):
        headers = list(headers.items() if isinstance(headers, dict) else headers)
        return send(self.port, method, path, headers, body, wire or self.wire, **options)

    def post(self, path, form, client="app", secret=SECRET, headers=None, **options):
        """A form from a client that uses Basic. A `None` leaves out a parameter, or the client."""
        if isinstance(form, dict):
            form = urlencode({name: value for name, value in form.items() if value is not None})
        sent = {"content-type": FORM} | ({"authorization": basic(client, secret)} if client else {})
        return self.send("POST", path, sent | (headers or {}), form.encode(), **options)

    def token(self, path="/token", scope=None, user=None, password=SECRET, **options):
        form = {"grant_type": "client_credentials", "scope": scope}
        if user:
            form |= {"grant_type": "password", "username": user, "password": password}
        return self.post(path, form, **options)

    def refresh(self, token, scope=None, path="/token", **options):
        form = {"grant_type": "refresh_token", "refresh_token": token, "scope": scope}
        return self.post(path, form, **options)

    def call(self, path, token, method="GET", headers=None, body=None, **options):
        """An API call with a bearer token."""
        sent = {"authorization": f"Bearer {token}"} | (headers or {})
        return self.send(method, path, sent, body, **options)

    def is_active(self, token):
        return self.post("/introspect", {"token": token}).json["active"]

    @property
    def pid(self):
        return self._process.pid

    @property
    def memory(self):
        """The resident size, in MB."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1000

    @property
    def cpu(self):
        """The seconds that all of its threads have run."""
        threads = Path(f"/proc/{self._process.pid}/task").glob("*/schedstat")
        return sum(int(it.read_text().split()[0]) for it in threads) / 1e9

    def _every_worker_serves(self, path):
        """A connection goes to the worker with the fewest, so idle ones move the probe along."""
        with contextlib.ExitStack() as idle:
            for _ in range(2 * self.workers):
                if b"keys" not in self.send("GET", path, {"x-route": "direct"}).body:
                    return False
                idle.enter_context(socket.create_connection(("127.0.0.1", self.port)))
        return True

    def _is_ready(self):
        if self._process.poll() is not None or "config update rejected" in self.log:
            raise RuntimeError(self.log)
        try:
            return send(self.port, "GET", "/ready", [("x-route", "direct")]).status == 200
        except OSError:
            return False

    def _compose(self):
        return [
            *compose.command(),
            "-p",
            f"tokenwright-test-{self.port}",
            "-f",
            "envoy/docker-compose.yml",
        ]

    def _compose_env(self):
        own = {"TOKENWRIGHT_DIR": self.folder, "PORT": self.port, "ENVOY_WORKERS": self.workers}
        return os.environ | {name: str(value) for name, value in own.items()}
