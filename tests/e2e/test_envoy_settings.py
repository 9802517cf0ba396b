"""Settings of Envoy's own that bear on the filter."""

import contextlib
import gzip
import http.client
import json
import re
import socket

import pytest

from harness import (
    BUFFER,
    FORM,
    SECRET,
    WIRES,
    Answer,
    Envoy,
    Host,
    Wire,
    basic,
    eventually,
    issuing,
    wasm_filter,
)
from harness.envoy import AUDIT_LOG, TYPES
from harness.upstream import HANG_UP, grant_what_was_asked

GRANT = "grant_type=client_credentials"
CONFIG = issuing(
    scope={"on_mismatch": "lenient", "when_not_requested": "all"},
    endpoints=[
        {"path": "/issue", "mode": "issue"},
        {"path": "/token", "mode": "rewrite"},
        {"path": "/v2/token", "mode": "rewrite"},
        {"path": "/strict/token", "mode": "rewrite", "scope": {"on_mismatch": "strict"}},
    ],
)
MANAGER = {
    "access_log": [AUDIT_LOG],
    "proxy_100_continue": True,
    "local_reply_config": {"body_format": {"json_format": {"message": "%LOCAL_REPLY_BODY%"}}},
    "delayed_close_timeout": "0.05s",
}
REDIRECTS = {
    "internal_redirect_policy": {"redirect_response_codes": [303, 307], "max_internal_redirects": 3}
}
HOSTS = [Host(binary, holds) for binary in ("ENVOY", "OLDEST_ENVOY") for holds in (True, False)]


@pytest.fixture(scope="module", params=HOSTS, ids=str)
def running(request):
    with Envoy(
        CONFIG, request.param, manager=MANAGER, route=REDIRECTS, buffer_limit=32768
    ) as envoy:
        assert envoy.token("/issue").status == 200
        yield envoy


@pytest.fixture
def envoy(running):
    running.upstream.reset()
    return running


def redirecting(hops, then, status=307):
    """`hops` maps a path to the next."""

    def answer(seen):
        if seen.target not in hops:
            return then(seen) if callable(then) else then
        return Answer(b"", status, {"location": f"http://auth.example.com{hops[seen.target]}"})

    return answer


@pytest.mark.parametrize("target", ["/token/", "/elsewhere", "/v2/token"])
def test_an_internal_redirect_does_not_run_the_policy_on_its_own_result(envoy, target):
    envoy.upstream.answer = redirecting({"/token": "/hop", "/hop": target}, grant_what_was_asked)
    for wire in WIRES:
        for asked, granted in [("admin", ""), ("admin read", "read"), (None, "read write")]:
            response = envoy.token("/token", asked, wire=wire)
            assert response.json == {
                "access_token": "tok-1",
                "token_type": "Bearer",
                "expires_in": 60000,
                "scope": granted,
            }
            last = envoy.upstream.requests[-1]
            assert (last.target, last.form.get("scope", "")) == (target, granted)


def test_an_internal_redirect_to_another_endpoint_meets_that_ones_policy(envoy):
    envoy.upstream.answer = redirecting({"/token": "/strict/token"}, grant_what_was_asked)
    assert envoy.token("/token", "admin read").error == (400, "invalid_scope")


@pytest.mark.parametrize("status", [303, 307])
def test_the_token_behind_an_internal_redirect_is_checked_and_other_traffic_is_not(envoy, status):
    wide = Answer({"access_token": "tok-1", "scope": "admin"})
    envoy.upstream.answer = redirecting({"/token": "/elsewhere", "/x": "/elsewhere"}, wide, status)
    assert envoy.token("/token", "read").json["error"] == "server_error"
    assert envoy.token("/x").json == envoy.token("/elsewhere").json == wide.body


def test_a_format_for_local_replies_does_not_wrap_ours(envoy):
    for wire in WIRES:
        assert envoy.token("/issue", "read", wire=wire).json["scope"] == "read"
        assert envoy.token("/issue", secret="wrong", wire=wire).error == (401, "invalid_client")
    assert "message" in envoy.token("/token", headers={"x-route": "dead"}).json


def post_expecting(envoy, path):
    """A client that sends no body until it is asked to. It gives the statuses and the last body."""
    head = (
        f"POST {path} HTTP/1.1\r\nhost: a\r\nauthorization: {basic('app', SECRET)}\r\n"
        f"content-type: {FORM}\r\ncontent-length: {len(GRANT)}\r\nexpect: 100-continue\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", envoy.port), 8) as sock:
        sock.sendall(head.encode())
        if sock.recv(12, socket.MSG_PEEK | socket.MSG_WAITALL).endswith(b"100"):
            sock.sendall(GRANT.encode())
        response = http.client.HTTPResponse(sock)
        response.begin()
        return response.status, json.loads(response.read())


@pytest.mark.parametrize("path", ["/issue", "/token"])
def test_a_client_that_waits_for_100_continue_gets_its_token(envoy, path):
    status, body = post_expecting(envoy, path)
    assert (status, body["scope"]) == (200, "read write")


def test_an_expectation_that_no_upstream_meets_is_refused(envoy):
    envoy.upstream.early, envoy.upstream.answer = True, Answer(b"no such page", 404)
    assert post_expecting(envoy, "/issue")[0] == 417


def test_an_upstream_that_breaks_off_is_audited_and_counted(envoy):
    counted = envoy.counter("token.upstream_error")
    envoy.upstream.answer = Answer([b'{"access_token":"tok-1",', HANG_UP], pause=0.05)
    heard = bytearray()
    with contextlib.suppress(OSError, http.client.HTTPException):
        assert envoy.token("/token", "write read", heard=heard).status >= 500
    assert b"tok-1" not in heard
    [record] = eventually(lambda: re.findall(r'\{.*"requested_scope":"write read".*', envoy.log))
    assert json.loads(record)["outcome"] == "upstream_error"
    eventually(lambda: envoy.counter("token.upstream_error") == counted + 1)


def test_small_buffers_lower_the_limits_only_where_headers_are_held(envoy):
    padded = f"{GRANT}&x=".ljust(60_000, "x")
    for wire in [*WIRES, Wire(streamed=True)]:
        assert envoy.post("/issue", padded, wire=wire).status == 200
        assert envoy.host.holds or envoy.post("/token", padded, wire=wire).status == 200
    for size in (20_000, 40_000, 250_000):
        body = json.dumps({"access_token": "t" * size}).encode()
        pieces = [body[at : at + 9000] for at in range(0, len(body), 9000)]
        for answer in [Answer(body), Answer(pieces, pause=0)]:
            envoy.upstream.answer = answer
            response = envoy.token("/token")
            if envoy.host.holds and size > 32768:
                assert response.status == 500
            else:
                assert response.json["access_token"] == "t" * size


def test_a_body_that_grows_past_a_small_buffer_fails_alone(envoy):
    packed = gzip.compress(json.dumps({"access_token": "t" * 100_000}).encode())
    for answer in [
        Answer(packed),
        Answer([packed[:50], packed[50:]]),
        Answer(packed, trailers=True),
    ]:
        envoy.upstream.answer = answer
        try:
            response = envoy.token("/token")
        except (OSError, http.client.HTTPException):
            continue
        assert response.status == 500 or response.json["access_token"] == "t" * 100_000
    for wire in [*WIRES, Wire(streamed=True), Wire(trailers=True)]:
        envoy.upstream.reset()
        assert envoy.post("/token", f"{GRANT}&x={'!' * 14_000}", wire=wire).status in (200, 413)
    assert envoy.token("/issue").status == 200


@pytest.mark.parametrize("kind", [HOSTS[0], HOSTS[3]], ids=str)
def test_a_response_over_a_limit_that_another_filter_set_fails_alone(kind):
    small = {"name": "buffer", "typed_config": BUFFER["typed_config"] | {"max_request_bytes": 1024}}
    with Envoy(CONFIG, kind, before=[small], manager=MANAGER) as envoy:
        assert envoy.token("/token").status == 200
        envoy.upstream.answer = Answer([b'{"access_token":"' + b"t" * 800, b"t" * 800 + b'"}'])
        for _ in range(5):
            with contextlib.suppress(OSError, http.client.HTTPException):
                assert envoy.token("/token").status == 500
        assert envoy.token("/issue").status == 200


def test_a_redirect_that_spans_an_update_of_the_filter_gives_no_token(tmp_path):
    def publish(config):
        resource = {"@type": "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig"}
        (tmp_path / "next").write_text(json.dumps({"resources": [resource | wasm_filter(config)]}))
        (tmp_path / "next").rename(tmp_path / "filter.json")

    def answer(seen):
        if seen.target == "/token":
            publish(
                CONFIG | {"endpoints": [*CONFIG["endpoints"], {"path": "/new", "mode": "issue"}]}
            )
            eventually(lambda: envoy.send("GET", "/new", {"x-route": "direct"}).status == 405, 30)
        return redirecting({"/token": "/x"}, Answer({"access_token": "t", "scope": "admin"}))(seen)

    publish(CONFIG)
    source = {
        "config_source": {"path_config_source": {"path": str(tmp_path / "filter.json")}},
        "type_urls": [TYPES + "filters.http.wasm.v3.Wasm"],
    }
    filters = [{"name": "tokenwright", "config_discovery": source}]
    with Envoy(None, filters=filters, route=REDIRECTS) as envoy:
        envoy.upstream.answer = answer
        assert envoy.token("/token", "read").error == (500, "server_error")
        assert "changed during an internal redirect" in envoy.log
