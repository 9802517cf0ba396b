"""Real Envoy, set up from a rendered manifest as Istio and Envoy Gateway would set it up.

The orders, sizes and routes are those of Istio 1.27 to 1.30 (pilot/pkg/networking/core) and Envoy
Gateway 1.9 (internal/xds/translator). Neither control plane runs here, and the module is read from
dist/ instead of being pulled.
"""

import contextlib
import json

import yaml

from .command import tokenwright
from .envoy import NEWEST, ROUTER, TYPES, Envoy, plugin_in

MODULE = {"local": {"filename": "dist/tokenwright.wasm"}}
PREFIX = "envoy.filters.http."
WASM = TYPES + "filters.http.wasm.v3.Wasm"
ALWAYS = {"default_value": {"numerator": 100}, "runtime_key": "always"}


def manifests(target, config, *flags):
    return list(
        yaml.safe_load_all(tokenwright("render", target, "-", *flags, config=config).stdout)
    )


def http_filter(name, message, **fields):
    return {
        "name": PREFIX + name,
        "typed_config": {"@type": f"{TYPES}filters.http.{message}", **fields},
    }


def _wasm(plugin, config, variables, **vm):
    """Both pass the configuration through a map, which sorts its keys."""
    vm |= {
        "runtime": "envoy.wasm.runtime.v8",
        "code": MODULE,
        "environment_variables": {"host_env_keys": variables},
    }
    text = {
        "@type": "type.googleapis.com/google.protobuf.StringValue",
        "value": json.dumps(config, sort_keys=True),
    }
    return {"@type": WASM, "config": {**plugin, "vm_config": vm, "configuration": text}}


def _discovery_in(http_filter):
    if "config_discovery" in http_filter:
        return http_filter["config_discovery"]
    for rule in (
        http_filter["typed_config"]
        .get("xds_matcher", {})
        .get("matcher_list", {})
        .get("matchers", [])
    ):
        return rule["on_match"]["action"]["typed_config"]["dynamic_config"]["config_discovery"]
    return None


def rendered_manager(config, *flags):
    """The HTTP connection manager that `render envoy` writes."""
    [bootstrap] = manifests("envoy", config, "--upstream", "127.0.0.1:1", *flags)
    [listener] = bootstrap["static_resources"]["listeners"]
    return listener["filter_chains"][0]["filters"][0]["typed_config"]


def rendered_filter(config, *flags):
    """What `render envoy` puts before the router."""
    return rendered_manager(config, *flags)["http_filters"][0]


def composite_filter(config, *flags):
    """The filter with the matcher of `render envoyfilter`, as one copy for all of the endpoints."""
    # Guards would get a copy of their own, so endpoints with the same words stand in for them.
    alike = [
        {"path": it["path"].replace("**", "*"), "mode": "jwks"} if it["mode"] == "guard" else it
        for it in config["endpoints"]
    ]
    documents = manifests(
        "envoyfilter",
        config | {"endpoints": alike},
        "--selector=a=b",
        "--image=example.com/a:1",
        *flags,
    )
    [patch] = [patch for it in documents for patch in it.get("spec", {}).get("configPatches", [])]
    inserted = patch["patch"]["value"]
    plugin_in(inserted)["vm_config"]["code"] = MODULE
    plugin_in(inserted)["configuration"]["value"] = json.dumps(config)
    return inserted


class _Managed(Envoy):
    """`render` is more flags for the command, such as `--etcd` or `--env`. Of `env`, the filter sees
    only what the manifest names. `policies` are the filters that the host's other policies would
    add, such as `rbac_refusing_all()`; each goes where the host puts its kind.
    """

    def __init__(self, config, host=NEWEST, *, render=(), policies=(), manager=None, **options):
        self._render = list(render)
        self._policies = {it["name"].removeprefix(PREFIX): it for it in policies}
        self._own_manager = manager or {}
        super().__init__(config, host, **options)
        bootstrap = json.loads((self.folder / "envoy.yaml").read_text())
        bootstrap["static_resources"]["clusters"] += self._added_clusters
        (self.folder / "envoy.yaml").write_text(json.dumps(bootstrap))

    def _serve(self, filters, manager, action, enabled=()):
        """The direct route is for the harness, which learns from it that Envoy is ready."""
        direct = {
            "match": {
                "prefix": "/",
                "headers": [{"name": "x-route", "string_match": {"exact": "direct"}}],
            },
            "direct_response": {"status": 200, "body": {"inline_string": "direct"}},
        }
        config = "type.googleapis.com/envoy.config.route.v3.FilterConfig"
        on = {name: {"@type": config, "config": {}} for name in enabled}
        off = {it["name"]: {"@type": config, "disabled": True} for it in self._policies.values()}
        routes = [
            direct | {"typed_per_filter_config": on | off},
            {
                "match": {"prefix": "/"},
                "route": {"cluster": "upstream", **action, **self._route},
                "typed_per_filter_config": on,
            },
        ]
        self._manager = {
            "http_protocol_options": {},
            "normalize_path": True,
            "route_config": {
                "virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]
            },
            "http_filters": [*filters, ROUTER],
            **manager,
            **self._own_manager,
        }
        super().reconfigure(None, filters=[])


class IstioSidecar(_Managed):
    """A sidecar's inbound listener, less Istio's own filters for metadata and telemetry."""

    ORDER = ["ext_authz", "AUTHN", "jwt_authn", "rbac", None]  # None: plugins without a phase

    def __init__(
        self,
        config,
        host=NEWEST,
        *,
        target="wasmplugin",
        release=(1, 30),
        protocol="http",
        **options,
    ):
        """`protocol` is what the Service calls the port: "http", "tcp", or anything else."""
        self._target, self._release, self._protocol = target, release, protocol
        super().__init__(config, host, **options)

    def reconfigure(self, config, filters=None):
        assert filters is None, "the manifest decides the filters"
        first, plugins, inserted, self._added_clusters = [], {"AUTHN": [], None: []}, [], []
        self._denied = []
        for resource in manifests(self._target, config, *self._render):
            spec = resource["spec"]
            if resource["kind"] == "EnvoyFilter":
                self._patch(spec["configPatches"], first, inserted)
            elif resource["kind"] == "AuthorizationPolicy":
                assert spec["action"] == "DENY"
                self._denied += [it["operation"] for rule in spec["rules"] for it in rule["to"]]
            elif {"mode": "SERVER"} in spec["match"]:
                plugin = self._plugin(resource["metadata"]["name"], spec.get("wasm", spec))
                plugins[spec.get("phase")].append(plugin)
        by_kind = {kind: [it] for kind, it in self._policies.items()} | plugins
        if self._denied:
            by_kind.setdefault("rbac", []).append(
                http_filter("denial", "rbac.v3.RBAC", rules=self._denial(True))
            )
        filters = [
            *first,
            *(it for kind in sorted(by_kind, key=self.ORDER.index) for it in by_kind[kind]),
            http_filter("grpc_stats", "grpc_stats.v3.FilterConfig", emit_filter_state=True),
            http_filter("fault", "fault.v3.HTTPFault"),
            http_filter("cors", "cors.v3.Cors"),
            *inserted,
        ]
        manager = {
            "use_remote_address": False,
            "proxy_100_continue": True,
            "stream_idle_timeout": "0s",
            "path_with_escaped_slashes_action": "KEEP_UNCHANGED",
            "upgrade_configs": [{"upgrade_type": "websocket"}],
        }
        self._serve(
            filters,
            manager,
            {"retry_policy": {"retry_on": "reset-before-request", "num_retries": 2}},
        )

    def _denial(self, is_http):
        """On a TCP chain, Istio drops a DENY rule's HTTP fields. The pod's port is 8080."""
        policies = {}
        for number, operation in enumerate(self._denied):
            methods = [
                {"header": {"name": ":method", "string_match": {"exact": it}}}
                for it in operation["methods"]
            ]
            if "8080" in operation["ports"]:
                policies[str(number)] = {
                    "permissions": methods if is_http else [{"any": True}],
                    "principals": [{"any": True}],
                }
        return {"action": "DENY", "policies": policies}

    def _finish(self, listener):
        """A port that is not named as HTTP is sniffed, and what does not look like HTTP/1.1 or 2 is proxied as TCP."""

        def network(name, message, **fields):
            return {"name": name, "typed_config": {"@type": f"{TYPES}filters.{message}", **fields}}

        if self._protocol == "http":
            return listener
        tcp = {"filters": [
            network("rbac", "network.rbac.v3.RBAC", stat_prefix="tcp", rules=self._denial(False)),
            network("tcp", "network.tcp_proxy.v3.TcpProxy", stat_prefix="tcp", cluster="upstream"),
        ]}  # fmt: skip
        if self._protocol == "tcp":
            return listener | {"filter_chains": [tcp]}
        http = listener["filter_chains"][0] | {
            "filter_chain_match": {"application_protocols": ["http/1.1", "h2c"]}
        }
        sniffer = network("sniffer", "listener.http_inspector.v3.HttpInspector")
        return listener | {"listener_filters": [sniffer], "filter_chains": [http, tcp]}

    def _is_ready(self):
        if self._protocol != "tcp":
            return super()._is_ready()
        with contextlib.suppress(OSError):
            return self.admin("/ready").startswith("LIVE")

    def _plugin(self, name, wasm):
        variables = [it["name"] for it in wasm["vmConfig"]["env"] if it["valueFrom"] == "HOST"]
        policy = {"FAIL_CLOSE": "FAIL_CLOSED"}.get(wasm["failStrategy"], wasm["failStrategy"])
        plugin = {"name": f"default.{name}", "failure_policy": policy}
        return {
            "name": name,
            "typed_config": _wasm(plugin, wasm["pluginConfig"], variables),
        }

    def _patch(self, patches, first, before_router):
        for patch in patches:
            what, value = (patch["applyTo"], patch["patch"]["operation"]), patch["patch"]["value"]
            if what == ("EXTENSION_CONFIG", "ADD"):
                self._discover(value)
            elif patch["match"]["context"] != "SIDECAR_INBOUND":
                continue
            elif what == ("CLUSTER", "ADD"):
                self._added_clusters.append(value)
            else:
                beside = patch["match"]["listener"]["filterChain"]["filter"].get("subFilter", {})
                filters = {
                    ("HTTP_FILTER", "INSERT_BEFORE", PREFIX + "router"): before_router,
                    ("HTTP_FILTER", "INSERT_FIRST", None): first,
                }[*what, beside.get("name")]
                if discovery := _discovery_in(value):
                    del discovery["config_source"]["ads"]
                    discovery["config_source"]["path_config_source"] = {
                        "path": str(self.folder / f"{value['name']}.json")
                    }
                else:
                    assert value["typed_config"]["@type"].endswith("TypedStruct")
                    plugin_in(value)["vm_config"]["code"] = MODULE
                filters.append(value)

    def _through_istiod(self, typed_config):
        """Returns the plugin's settings, less any that this release would drop."""
        if self._release < (1, 28):
            del typed_config["config"]["allow_on_headers_stop_iteration"]
        return typed_config["config"]

    def _discover(self, extension):
        """The agent's part: it puts a file in the place of the image."""
        plugin = self._through_istiod(extension["typed_config"])
        assert self._release >= (1, 28) or "allow_on_headers_stop_iteration" not in plugin, (
            "the agent refuses an unknown field"
        )
        assert plugin["vm_config"]["code"]["remote"]["http_uri"]["uri"].startswith("oci://")
        plugin["vm_config"]["code"] = MODULE
        resource = {
            "@type": "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig",
            **extension,
        }
        (self.folder / "next.json").write_text(json.dumps({"resources": [resource]}))
        (self.folder / "next.json").rename(self.folder / f"{extension['name']}.json")


class EnvoyGateway(_Managed):
    """A listener with one HTTPRoute, for every path. It retries only if `route` says so."""

    ORDER = ["cors", "ext_authz", "jwt_authn", "buffer", "lua", "wasm", "rbac", "local_ratelimit", "ratelimit", "compressor"]  # fmt: skip

    def __init__(self, config, host=NEWEST, *, buffer_limit=32768, **options):
        super().__init__(config, host, buffer_limit=buffer_limit, **options)

    @classmethod
    def order(cls, kinds, proxy):
        """The kinds of filter, as they run under an EnvoyProxy."""
        kinds = sorted(kinds, key=cls.ORDER.index)
        for entry in proxy["spec"].get("filterOrder", []):
            moved = entry["name"].removeprefix(PREFIX)
            anchor = (entry.get("before") or entry["after"]).removeprefix(PREFIX)
            if moved in kinds and anchor in kinds:
                kinds.remove(moved)
                kinds.insert(kinds.index(anchor) + ("after" in entry), moved)
        return kinds

    def reconfigure(self, config, filters=None):
        assert filters is None, "the manifest decides the filters"
        proxy, policy = manifests("envoy-gateway", config, *self._render)
        self._added_clusters = []
        if bootstrap := proxy["spec"].get("bootstrap"):
            assert bootstrap["type"] == "Merge"
            self._added_clusters = yaml.safe_load(bootstrap["value"])["static_resources"][
                "clusters"
            ]
        [wasm] = policy["spec"]["wasm"]
        owner = "envoyextensionpolicy/{namespace}/{name}/wasm/0".format(**policy["metadata"])
        plugin = {"name": wasm["name"], "fail_open": wasm["failOpen"]}
        ours = {
            "name": f"{PREFIX}wasm/{owner}",
            "disabled": True,
            "typed_config": _wasm(plugin, wasm["config"], wasm["env"]["hostKeys"], vm_id=owner),
        }
        by_kind = self._policies | {"wasm": ours}
        manager = {
            "merge_slashes": True,
            "path_with_escaped_slashes_action": "UNESCAPE_AND_REDIRECT",
            "server_header_transformation": "PASS_THROUGH",
            "common_http_protocol_options": {"headers_with_underscores_action": "REJECT_REQUEST"},
            "http2_protocol_options": {
                "initial_connection_window_size": 1 << 20,
                "initial_stream_window_size": 1 << 16,
                "max_concurrent_streams": 100,
            },
        }
        action = {"upgrade_configs": [{"upgrade_type": "websocket"}]}
        if "ratelimit" in by_kind:
            action["rate_limits"] = [{"actions": [{"generic_key": {"descriptor_value": "route"}}]}]
        self._serve(
            [by_kind[kind] for kind in self.order(by_kind, proxy)], manager, action, [ours["name"]]
        )


def rbac_refusing_all():
    return http_filter("rbac", "rbac.v3.RBAC", rules={})


def local_limiter(requests):
    """It admits that many in an hour."""
    bucket = {"max_tokens": requests, "fill_interval": "3600s"}
    return http_filter(
        "local_ratelimit",
        "local_ratelimit.v3.LocalRateLimit",
        stat_prefix="limiter",
        token_bucket=bucket,
        filter_enabled=ALWAYS,
        filter_enforced=ALWAYS,
    )


def global_limiter_refusing_all():
    """Its service is down and it fails closed, which takes no gRPC server."""
    service = {
        "grpc_service": {"envoy_grpc": {"cluster_name": "dead"}},
        "transport_api_version": "V3",
    }
    return http_filter(
        "ratelimit",
        "ratelimit.v3.RateLimit",
        domain="test",
        failure_mode_deny=True,
        status_on_error={"code": 429},
        rate_limit_service=service,
    )


def jwt_authn(issuer, jwks, **provider):
    """Like a RequestAuthentication: it refuses a bad token, but not a missing one."""
    provider |= {"issuer": issuer, "local_jwks": {"inline_string": json.dumps(jwks)}}
    either = {"requires_any": {"requirements": [{"provider_name": "ours"}, {"allow_missing": {}}]}}
    return http_filter(
        "jwt_authn",
        "jwt_authn.v3.JwtAuthentication",
        providers={"ours": provider},
        rules=[{"match": {"prefix": "/"}, "requires": either}],
    )
