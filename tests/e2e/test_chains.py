"""The filter among others that wait, on a route that retries: no unchecked byte gets past it."""

import dataclasses
import itertools
import random
import threading

import pytest

from harness import FORM, SECRET, WIRES, Answer, Envoy, Etcd, Host, Wire, basic, service
from harness.chain import RETRIES, chunk_rewriter, cors, ext_authz, response_waiter, slow_server
from harness.upstream import grant_what_was_asked, hang_up

HEADERS = [("content-type", FORM), ("authorization", basic("app", SECRET))]
CONFIG = service(scope={"on_mismatch": "lenient"})
CONFIG["endpoints"].append({"path": "/rewrite", "mode": "rewrite"})
HOSTS = [Host("ENVOY"), Host("ENVOY", holds=False), Host("OLDEST_ENVOY", holds=False)]
CHAINS = {
    "after": ([], [ext_authz(), response_waiter()]),
    "before": ([ext_authz(), response_waiter()], []),
    "both": ([ext_authz("a"), response_waiter("b")], [ext_authz(), response_waiter()]),
}


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    with slow_server(tmp_path_factory.mktemp("slow")) as server:
        yield server


@pytest.fixture(
    scope="module", params=itertools.product(HOSTS, CHAINS), ids=lambda it: f"{it[0]}-{it[1]}"
)
def running(request, slow):
    host, (before, after) = request.param[0], CHAINS[request.param[1]]
    clusters = {"slow": slow.server_address}
    with Envoy(CONFIG, host, before=before, after=after, clusters=clusters, route=RETRIES) as envoy:
        assert envoy.token().status == 200
        yield envoy


@pytest.fixture
def envoy(running, slow):
    slow.delay = 0.02
    running.upstream.reset()
    return running


def dropping(count, answer):
    """An upstream that hangs up on its first `count` requests."""
    calls = itertools.count()
    return lambda seen: hang_up() if next(calls) < count else answer(seen)


@pytest.mark.parametrize("wire", [Wire(), Wire(streamed=True), Wire(True, trailers=True)], ids=repr)
def test_a_body_in_two_packets_is_read_as_one(envoy, wire):
    wire = dataclasses.replace(wire, late=0.001, gap=0.1)
    pieces = [b"grant_type=client_credentials&scope=admin&x=", b"grant_type=refresh_token"]
    assert envoy.send("POST", "/rewrite", HEADERS, pieces, wire).json["scope"] == ""
    assert {seen.body for seen in envoy.upstream.requests} == {
        b"grant_type=client_credentials&x=grant_type%3Drefresh_token"
    }
    pieces = [b"grant_type=client_", b"credentials&scope=read"]
    assert envoy.send("POST", "/token", HEADERS, pieces, wire).json["scope"] == "read"


@pytest.mark.parametrize("http2", [False, True])
def test_a_withheld_token_stays_while_a_filter_waits(envoy, http2):
    pieces = [b'{"access_token":"tok-1",', b'"scope":"admin"}']
    envoy.upstream.answer = Answer(pieces, trailers={"x-token": "tok-1"}, pause=0.015)
    heard = bytearray()
    response = envoy.token("/rewrite", "read", wire=Wire(http2), heard=heard)
    assert response.json["error"] == "server_error" and b"tok-1" not in heard


def test_whatever_the_split_only_what_was_checked_gets_through(envoy, slow):
    rng = random.Random(9)

    def split(body):
        cuts = sorted(rng.sample(range(1, len(body)), rng.randrange(5)))
        return [body[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    def flip():
        return rng.random() < 0.5

    delivered = b'{"access_token":"fine","scope":"read","token_type":"Bearer"}'
    withheld = b'{"access_token":"~~~~~~~~~~~~~~~~~~~~~~~~","scope":"read admin"}'
    outcomes = set()
    for case in range(70):
        kind = rng.choice(["delivered", "withheld", "refused", "issued"])
        envoy.upstream.reset()
        slow.delay = rng.choice([0, 0.003, 0.01])
        body = withheld if kind == "withheld" else delivered
        length = {"content-length": str(len(body))} if flip() else {}
        route = rng.choice(["upstream", "http2"])
        # HTTP/1 has no room for trailers after a body with a length.
        trailers = flip() and (route == "http2" or not length) and {"x-token": "~"}
        answer = Answer(split(body), 200, length, trailers, pause=rng.choice([0, 0.004]))
        envoy.upstream.answer = dropping(rng.randrange(2), lambda _, answer=answer: answer)
        wire = Wire(flip(), rng.choice([0, 0.002]), flip(), flip(), rng.choice([0, 0.004]))
        path, form = "/rewrite", "scope=admin+read&grant_type=client_credentials&x=%C3%A9"
        if kind == "refused":
            form += "&scope=admin"
        if kind == "issued":
            path, form = "/token", f"password={SECRET}&grant_type=password&username=ada&scope=read"

        heard, pieces = bytearray(), split(form.encode())
        response = envoy.send(
            "POST", path, [*HEADERS, ("x-route", route)], pieces, wire, heard=heard
        )

        where = case, kind, wire, route, answer
        checked = b"scope=read&grant_type=client_credentials&x=%C3%A9"
        goes_on = kind in ("delivered", "withheld")
        for seen in envoy.upstream.seen:
            assert (checked if goes_on else b"").startswith(seen.body) and not seen.trailers, where
            assert not (goes_on and seen.complete) or seen.body == checked, where
        if kind == "delivered":
            assert response.body == delivered, where
        elif kind == "issued":
            assert response.json["scope"] == "read" and "refresh_token" in response.json, where
        else:
            error = {"withheld": "server_error", "refused": "invalid_request"}[kind]
            assert response.json["error"] == error and b"~" not in heard, where
        outcomes.add(kind)
    assert len(outcomes) == 4


@pytest.mark.parametrize("kind", HOSTS[1:], ids=str)
def test_a_login_that_waits_for_etcd_outlasts_a_quick_app_and_keeps_its_password(kind, slow):
    config = CONFIG | {"store": {"type": "etcd", "cluster": "etcd"}}
    allows, settings = cors()
    slow.delay = 0.02
    with Etcd() as etcd:
        clusters = {"slow": slow.server_address, "etcd": etcd.port}
        around = {"before": [allows], "after": [ext_authz()], "virtual_host": settings}
        with Envoy(config, kind, clusters=clusters, **around) as envoy:
            page = Answer(b"no such page", 404, {"set-cookie": "a=b"})
            answers = [page, Answer(status=429), Answer([b"no", b"page"], 404), hang_up]
            for wire, early, answer in itertools.product(WIRES, [True, False], answers):
                envoy.upstream.early, envoy.upstream.answer = early, answer
                etcd.pause()
                threading.Timer(0.1, etcd.resume).start()
                origin = {"origin": "https://app.example"}
                response = envoy.token(user="ada", wire=wire, headers=origin)
                assert "refresh_token" in response.json, (wire, early, answer)
                assert response.status == 200 and "set-cookie" not in response.headers
                assert answer is not page or "access-control-allow-origin" in response.headers
            assert envoy.upstream.seen and not any(seen.body for seen in envoy.upstream.seen)
            assert not any("content-length" in seen.headers for seen in envoy.upstream.seen)
            assert "Basic" not in repr(envoy.upstream.seen)


@pytest.mark.parametrize("kind", HOSTS[1:], ids=str)
def test_a_retry_in_the_middle_of_a_body_sends_none_of_it(kind):
    with Envoy(CONFIG, kind, route=RETRIES) as envoy:
        assert envoy.token().status == 200

        def drop_the_first(_seen):
            envoy.upstream.early, envoy.upstream.answer = False, grant_what_was_asked
            hang_up()

        envoy.upstream.reset()
        envoy.upstream.early, envoy.upstream.answer = True, drop_the_first
        pieces = [b"grant_type=client_credentials&scope=admin&x=", b"grant_type=refresh_token"]
        wire = Wire(late=0.001, streamed=True, gap=0.2)
        assert envoy.send("POST", "/rewrite", HEADERS, pieces, wire).json["scope"] == ""
        assert len(envoy.upstream.seen) == 2 and "admin" not in repr(envoy.upstream.seen)


def test_trailers_that_an_earlier_filter_kept_are_dropped_though_holding_is_off(slow):
    slow.delay = 0.02
    config, clusters = CONFIG | {"hold_headers": False}, {"slow": slow.server_address}
    with Envoy(config, before=[ext_authz()], clusters=clusters) as envoy:
        for http2, late in itertools.product([False, True], [0, 0.005]):
            assert (
                envoy.token("/rewrite", "read", wire=Wire(http2, late, trailers=True)).status == 200
            )
            seen = envoy.upstream.requests[-1]
            assert (seen.form.get("scope"), seen.trailers) == ("read", {})


def test_a_length_that_an_earlier_filter_changes_does_not_cut_the_checked_body():
    pieces = [b"grant_type=", b"client_credentials&scope=read"]
    with Envoy(CONFIG, before=[chunk_rewriter()]) as envoy:
        wire = Wire(late=0.001, gap=0.1)
        assert envoy.send("POST", "/rewrite", HEADERS, pieces, wire).status == 200
        assert [it.body for it in envoy.upstream.requests] == [b"".join(pieces)]
