"""A configuration of guards alone, which `render` spares Envoy's response callbacks."""

import json
import re
import time

import pytest

from harness import (
    ROOT,
    SECRET,
    Answer,
    Envoy,
    Host,
    Upstream,
    eventually,
    issuing,
    plugin_in,
    rendered_filter,
    tokenwright,
    wasm_filter,
)  # fmt: skip
from harness.chain import response_waiter, slow_server

SERVER = {"cluster": "sso", "url": "http://sso/", "client_id": "a", "client_secret": SECRET}
GUARDS = {
    "trusted_issuers": {"sso": {"issuer": "sso", "introspection": SERVER}},
    "endpoints": [
        {"path": "/api/**", "mode": "guard", "audience": "api", "issuers": "sso", "forward": {"headers": {"x-user": "sub"}}}
    ],
}  # fmt: skip
REWRITE = issuing(endpoints=[{"path": "/token", "mode": "rewrite"}])


def test_the_allow_list_has_every_import_of_the_module():
    allowed = plugin_in(rendered_filter(GUARDS))["capability_restriction_config"]
    module = (ROOT / "dist/tokenwright.wasm").read_bytes()
    found = re.finditer(rb"(?s)(?:\x03env|\x16wasi_snapshot_preview1)(.)", module[:8192])
    imports = {module[it.end() :][: it[1][0]].decode() for it in found}
    assert imports == {it for it in allowed["allowed_capabilities"] if "_on_" not in it}


def test_any_other_endpoint_is_refused_there():
    stale = rendered_filter(GUARDS, "--all-traffic")
    plugin_in(stale)["configuration"]["value"] = json.dumps(REWRITE)
    with pytest.raises(RuntimeError, match="sees no responses"), Envoy(None, filters=[stale]):
        pass
    assert "capability_restriction_config" not in plugin_in(rendered_filter(REWRITE))


@pytest.fixture(scope="module", params=[Host("ENVOY"), Host("OLDEST_ENVOY")], ids=str)
def envoy(request, tmp_path_factory):
    """The guards come first, so theirs is the VM that the other plugin might be given."""

    def introspect(seen):
        time.sleep(0.9 if "late" in seen.form["token"] else 0)
        return Answer({"active": "good" in seen.form["token"], "sub": "ada", "aud": "api"})

    folder = tmp_path_factory.mktemp("request-only")
    sso = Upstream(folder / "sso.sock")
    sso.answer = introspect
    guards, rewrite = rendered_filter(GUARDS), wasm_filter(REWRITE) | {"name": "rewrite"}
    with slow_server(folder, 0) as slow:
        options = {
            "filters": [guards, rewrite, response_waiter()],
            "clusters": {"sso": folder / "sso.sock", "slow": folder / "slow.sock"},
            "manager": {"stream_idle_timeout": "0.6s"},
        }
        with Envoy(None, request.param, **options) as envoy:
            envoy.sso, envoy.slow = sso, slow
            yield envoy
    sso.stop()


def test_a_rewrite_in_another_plugin_keeps_its_checks(envoy):
    assert envoy.call("/api", "good").status == 200
    assert envoy.upstream.seen[-1].headers["x-user"] == "sso:ada"
    assert envoy.call("/api", "bad").error == (401, "invalid_token")
    envoy.upstream.answer = Answer({"access_token": "theirs", "scope": "admin"})
    assert envoy.token(scope="read").error == (502, "server_error")


@pytest.mark.parametrize("token", ["good-late", "bad-late"])
def test_a_check_that_ends_after_envoy_has_answered_does_no_harm(envoy, token):
    """Envoy's timeout is still on its way out, held by another filter, when the check ends."""
    envoy.upstream.reset()
    envoy.slow.delay = 0.5
    assert envoy.call("/api", token).status in (401, 408, 504)
    envoy.slow.delay = 0
    eventually(lambda: envoy.call("/api/next", "good").status == 200)
    assert {it.target for it in envoy.upstream.seen} == {"/api/next"}


def test_a_deny_rule_that_needs_the_audit_record_is_not_rendered_without_it():
    flags = ["--deny-unchecked", "--gateway=eg", "--image=example.com/a:1"]
    config = GUARDS | {"audit": False}
    done = tokenwright("render", "envoy-gateway", "-", *flags, config=config, status=2)
    assert 'remove "audit": false' in done.stderr
