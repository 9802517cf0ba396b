"""Finding out whether Envoy holds headers, and what each kind of host gives."""

import pytest

from harness import BUFFER, WIRES, Answer, Envoy, Wire, eventually, issuing

CONFIG = issuing(
    endpoints=[
        {"path": "/token", "mode": "issue"},
        {"path": "/rewrite", "mode": "rewrite", "request": {"allow_query": True}},
    ]
)
DIRECT = {"x-route": "direct"}
LATE = Wire(late=0.15)


@pytest.fixture(scope="module")
def envoy(host):
    with Envoy(CONFIG, host) as envoy:
        yield envoy


def afresh(envoy, **settings):
    """Loads the configuration anew, so that the next request is the worker's first."""
    envoy.update(CONFIG | settings)
    envoy.upstream.reset()
    return len(envoy.log)


def is_exact(envoy, **options):
    """Whether a withheld token gets its status, which takes held headers."""
    envoy.upstream.answer = Answer({"access_token": "tok-1", "scope": "admin"})
    response = envoy.token("/rewrite", "read", **options)
    assert response.json["error"] == "server_error"
    return response.status == 502


@pytest.mark.parametrize(
    "wire", [*WIRES, LATE, Wire(http2=True, trailers=True), Wire(streamed=True)], ids=repr
)
def test_the_first_request_finds_out(envoy, wire):
    logged = afresh(envoy)
    assert is_exact(envoy, wire=wire) == envoy.host.holds
    finding = "this proxy holds headers" if envoy.host.holds else "this proxy does not hold headers"
    eventually(lambda: finding in envoy.log[logged:])
    afresh(envoy)
    assert envoy.token(wire=wire).status == 200
    assert "Basic" not in repr(envoy.upstream.seen)


def test_a_request_without_a_body_finds_out_from_the_response(envoy):
    afresh(envoy)
    envoy.upstream.answer = Answer({"access_token": "tok-1", "scope": "admin"})
    for _ in range(2):
        response = envoy.send("GET", "/rewrite?grant_type=client_credentials")
        assert response.error == (502 if envoy.host.holds else 200, "server_error")


@pytest.mark.parametrize("http2", [False, True])
def test_a_first_request_with_its_parameters_in_the_url_and_an_empty_stream(envoy, http2):
    afresh(envoy, endpoints=[{"path": "/token", "mode": "issue", "request": {"allow_query": True}}])
    wire = Wire(http2=http2, streamed=True)
    assert envoy.post("/token?grant_type=client_credentials", "", wire=wire).status == 200


def test_a_slow_body_that_might_have_been_empty_teaches_nothing_false(envoy):
    afresh(envoy)
    slow = Wire(late=0.3, streamed=True)
    assert envoy.token("/rewrite?scope=read", wire=slow).json["scope"] == "read"
    assert is_exact(envoy) == envoy.host.holds


@pytest.mark.parametrize("setting", [True, False])
def test_no_override_hangs(envoy, setting):
    logged = afresh(envoy, hold_headers=setting)
    assert envoy.token(wire=LATE).status == 200
    assert is_exact(envoy) == (setting and envoy.host.holds)
    if setting and not envoy.host.holds:
        eventually(lambda: "hold_headers is true, but" in envoy.log[logged:])


@pytest.mark.parametrize("route", ["dead", "quick"])
@pytest.mark.parametrize("wire", [*WIRES, LATE, Wire(late=0.002, gap=0.1)], ids=repr)
def test_a_route_that_answers_at_once_does_not_beat_a_late_body(envoy, route, wire):
    envoy.upstream.reset()
    envoy.upstream.early, envoy.upstream.answer = True, Answer(b"no such page", 404)
    assert "access_token" in envoy.token(headers={"x-route": route}, wire=wire).json


def test_a_direct_response_that_beats_ours_becomes_an_error_that_names_the_cure(envoy):
    logged = afresh(envoy)
    response = envoy.token(headers=DIRECT, wire=LATE)
    if envoy.host.holds:
        assert response.status == 200 and "X-IssuedAt" in response.json
    else:
        assert response.error == (500, "server_error")
        eventually(lambda: "give the route a live upstream" in envoy.log[logged:])


def test_a_worker_that_has_seen_only_gets_holds_a_slow_withheld_tokens_cookie(envoy):
    afresh(envoy)
    body = b'{"access_token": "tok-1", "scope": "admin"}'
    envoy.upstream.answer = Answer([body], headers={"set-cookie": "t=tok-1"}, pause=0.15)
    response = envoy.send("GET", "/rewrite?grant_type=client_credentials")
    assert response.error == (502 if envoy.host.holds else 200, "server_error")
    assert not envoy.host.holds or "set-cookie" not in response.headers


def test_headers_that_go_before_the_host_is_known_lose_their_cookie(envoy):
    endpoint = CONFIG["endpoints"][1] | {"upstream": {"body_timeout": "2s"}}
    afresh(envoy, endpoints=[endpoint])
    body = b'{"access_token": "tok-1", "scope": "admin"}'
    envoy.upstream.answer = Answer([body], headers={"set-cookie": "t=tok-1"}, pause=1.5)
    response = envoy.send("GET", "/rewrite?grant_type=client_credentials")
    assert response.json["error"] == "server_error" and "set-cookie" not in response.headers


def test_a_token_for_a_request_that_was_never_checked_is_not_delivered(envoy):
    afresh(envoy, hold_headers=False)
    envoy.upstream.early = True
    assert envoy.token("/rewrite", unfinished=True).error == (500, "server_error")


def test_a_buffer_filter_after_ours_gives_a_length_and_beats_a_direct_response(host):
    with Envoy(CONFIG, host, after=[BUFFER]) as envoy:
        for wire in [LATE, *WIRES]:
            assert "access_token" in envoy.token(headers=DIRECT, wire=wire).json
            assert envoy.token("/rewrite", "read read", wire=wire).json["scope"] == "read"
            seen = envoy.upstream.requests[-1]
            assert seen.headers["content-length"] == str(len(seen.body))


def test_a_body_that_an_earlier_filter_buffered(host):
    with Envoy(CONFIG, host, before=[BUFFER]) as envoy:
        assert envoy.token(wire=LATE).status == 200
        assert is_exact(envoy) == host.holds
