"""A guard with our own tokens, whether or not headers are held."""

import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import jwt
import pytest

from harness import Answer, Envoy, Etcd, Host, Wire, claims, eventually, service
from harness.chain import RETRIES, ext_authz, slow_server
from harness.envoy import AUDIT_LOG

HOSTS = [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)]
ORDERS = {
    "path": "/orders/**",
    "mode": "guard",
    "require": [
        {"methods": ["GET", "HEAD"], "any_scope": ["read", "admin"]},
        {"all_scopes": ["write"]},
    ],
    "forward": {
        "token": "jwt",
        "headers": {"x-user": "sub", "x-scope": "scope", "x-tenant": "tenant"},
    },
}
ETCD = {"type": "etcd", "cluster": "etcd", "timeout": "1s"}
FORGED = {"x-user": "forged", "x_user": "forged", "x.tenant": "forged"}


def guarded(guard=None, **overrides):
    config = service(token={"format": "opaque", "refresh": {}}, **overrides)
    config["endpoints"] += [ORDERS | (guard or {}), {"path": "/orders/login", "mode": "issue"}]
    return config


def login(envoy, scope="read write"):
    return envoy.token(scope=scope, user="ada").json["access_token"]


@pytest.fixture(scope="module", params=HOSTS, ids=str)
def envoy(request):
    host = request.param
    with Envoy(guarded(), host, route=RETRIES, manager={"access_log": [AUDIT_LOG]}) as envoy:
        yield envoy


def test_a_call_passes_with_its_identity_until_the_token_is_revoked(gateway):
    token = gateway.token("/orders/login", "read", "ada").json["access_token"]
    gateway.upstream.reset()
    assert gateway.call("/orders/7", token, headers=FORGED).status == 200
    [seen] = [it for it in gateway.upstream.seen if it.target == "/orders/7"]
    assert (seen.headers["x-user"], seen.headers["x-scope"]) == ("ada", "read")
    assert "forged" not in seen.headers.values()
    stand_in = claims(seen.headers["authorization"].removeprefix("Bearer "))
    assert (stand_in["sub"], stand_in["exp"] - stand_in["iat"]) == ("ada", 60)

    refused = gateway.call("/orders/7", token, "POST", body=b"{}")
    assert (refused.error, refused.headers["www-authenticate"]) == (
        (403, "insufficient_scope"),
        'Bearer realm="api", error="insufficient_scope", scope="write"',
    )
    assert gateway.post("/revoke", {"token": token}).status == 200
    assert gateway.call("/orders/7", token).error == (401, "invalid_token")
    bare = gateway.send("GET", "/orders")
    assert (bare.status, bare.headers["www-authenticate"]) == (401, 'Bearer realm="api"')
    assert [it for it in gateway.upstream.seen if it.target.startswith("/orders/7")] == [seen]


def test_counters_and_the_audit_record_know_each_outcome(envoy):
    events = [
        "allowed",
        "preflight",
        "refused.no_token",
        "refused.invalid_token",
        "refused.insufficient_scope",
    ]
    envoy.settle()
    before, token = [envoy.counter(f"orders.{it}") for it in events], login(envoy, "read")
    envoy.call("/orders", token)
    envoy.send("OPTIONS", "/orders", {"access-control-request-method": "PUT"})
    envoy.send("GET", "/orders")
    envoy.call("/orders", "junk")
    envoy.call("/orders", token, "DELETE")
    assert [envoy.counter(f"orders.{it}") - 1 for it in events] == before
    record = '{"endpoint":"/orders/**","client":"app","user":"ada","grant":null,"requested_scope":null,"granted_scope":"read","outcome":%s}'
    endings = ['"allowed"', '"insufficient_scope","reason":"wrong_scope"']
    eventually(lambda: all(record % it in envoy.log for it in endings))
    assert token not in envoy.log


def reaches_orders(target):
    """As the laxest of servers would read it."""
    kept = []
    for segment in unquote(unquote(target.split("?")[0])).replace("\\", "/").split("/"):
        segment = segment.split(";")[0].strip().lower()
        kept = kept[:-1] if segment == ".." else kept + [segment] * (segment not in ("", "."))
    kept = kept[target.startswith("//x/") :]
    return kept[:1] in (["orders"], ["orders.json"]) and kept[1:] != ["login"]


def test_no_spelling_reaches_the_api_unchecked_or_with_a_forged_identity(envoy):
    rng, token = random.Random(14), login(envoy, "read")
    roots = ["orders", "ORDERS", "%6frders", "%256Frders", "orders;v=1", "orders%20", "x/../orders", "x/%2e%2e/orders", "x/..;/orders", "/orders", "/x/orders", "./orders", "x\\..\\orders", "x%2F..%2Forders", "orders/login/..", "public"]  # fmt: skip
    tails = ["", "/", "/7", "//7", "%2f7", "/7;a", "/a/b/c/d", "/" + "%20a" * 300, "?x=/../..", "/7?_method=DELETE"]  # fmt: skip
    names = ["x-user", "X-User", "x_user", "X.USER", "x~user", "x_tenant", "X-Scope"]
    extras = [{}, {}, {"x-http-method-override": "DELETE"}, {"X_Method_Override": "put"}, {"access-control-request-method": "GET"}]  # fmt: skip
    envoy.upstream.reset()
    for _ in range(600):
        headers = {name: "forged" for name in rng.sample(names, 2)} | rng.choice(extras)
        headers |= rng.choice(
            [{}, {"authorization": "Bearer junk"}, *[{"authorization": f"bearer {token}"}] * 2]
        )
        method = rng.choice(["GET", "GET", "get", "POST", "delete", "OPTIONS"])
        wire = Wire(http2=method.islower() or rng.random() < 0.5)
        envoy.send(method, f"/{rng.choice(roots)}{rng.choice(tails)}", headers, wire=wire)
    guarded_calls = [it for it in envoy.upstream.seen if reaches_orders(it.target)]
    assert len(guarded_calls) > 30 and any(
        it.target.startswith("/public") for it in envoy.upstream.seen
    )
    for seen in guarded_calls:
        assert "forged" not in seen.headers.values(), seen
        assert "_method" not in seen.target and not any("override" in it for it in seen.headers), (
            seen
        )
        if seen.method == "OPTIONS":
            assert (
                "access-control-request-method" in seen.headers
                and "authorization" not in seen.headers
            )
        else:
            assert (seen.method.upper(), seen.headers["x-user"]) == ("GET", "ada"), seen


@pytest.mark.parametrize(
    "odd",
    ["%20a" * 3000, "orders;a/b\\c/%252541%00" * 400, "%" + "25" * 3000 + "/orders"],
    ids=["spaces", "mixed", "nested"],
)
def test_long_and_odd_paths_pass_outside_the_tree_and_are_guarded_inside(envoy, odd):
    assert envoy.send("GET", f"/files/{odd}").status == 200
    assert envoy.send("GET", f"/orders/files/{odd}").status == 401
    assert envoy.call(f"/orders/files/{odd}", login(envoy)).status == 200


@pytest.fixture(scope="module", params=HOSTS, ids=str)
def slow_store(request, tmp_path_factory):
    """Every call waits for etcd, and then for a filter behind the guard. Buffers are small."""
    host, folder = request.param, tmp_path_factory.mktemp("guard")
    with Etcd() as etcd, etcd.behind_relay(folder) as relay, slow_server(folder) as slow:
        relay.loses = lambda seen: time.sleep(0.03 if "range" in seen.target else 0)
        options = {
            "clusters": {"etcd": relay.server_address, "slow": slow.server_address},
            "after": [ext_authz()],
            "buffer_limit": 32768,
            "manager": {"upgrade_configs": [{"upgrade_type": "websocket"}]},
        }
        with Envoy(guarded({"cache": "0s"}, store=ETCD), host, **options) as envoy:
            yield envoy


@pytest.mark.parametrize(
    "wire",
    [Wire(), Wire(streamed=True), Wire(trailers=True), Wire(http2=True, trailers=True)],
    ids=["sized", "chunked", "trailers", "h2"],
)
def test_a_large_body_waits_for_the_check_and_arrives_whole(slow_store, wire):
    envoy, body = (
        slow_store,
        random.Random(1).randbytes(30_000 if wire.http2 else 1_500_000).hex().encode(),
    )
    token = login(envoy)
    envoy.upstream.reset()
    assert envoy.call("/orders", token, "PUT", body=body, wire=wire).status == 200
    assert [it.body == body for it in envoy.upstream.requests] == [True]
    envoy.post("/revoke", {"token": token})
    envoy.upstream.reset()
    assert envoy.call("/orders", token, "PUT", body=body[:9000], wire=wire).status == 401
    assert not any(it.target == "/orders" for it in envoy.upstream.seen)


def test_a_forged_trailer_is_removed(slow_store):
    head = f"PUT /orders HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {login(slow_store)}\r\ntransfer-encoding: chunked\r\n\r\n"
    slow_store.upstream.reset()
    with socket.create_connection(("127.0.0.1", slow_store.port), 10) as sock:
        sock.sendall(head.encode() + b"1\r\na\r\n0\r\nx_user: forged\r\nx-sum: 1\r\n\r\n")
        assert sock.recv(12) == b"HTTP/1.1 200"
    assert [it.trailers for it in slow_store.upstream.requests] == [{b"x-sum": b"1"}]


def test_streams_websockets_and_grpc_are_left_alone_once_they_have_passed(slow_store):
    envoy, token = slow_store, login(slow_store)
    envoy.upstream.reset()
    envoy.upstream.answer = Answer(
        b"\0\0\0\0\0", headers={"content-type": "application/grpc"}, trailers={"grpc-status": "0"}
    )
    grpc, heard = (
        {"content-type": "application/grpc", "te": "trailers", "x-route": "http2"},
        bytearray(),
    )
    assert (
        envoy.call(
            "/orders/Get", token, "POST", grpc, b"\0" * 5, wire=Wire(http2=True), heard=heard
        ).body
        == b"\0" * 5
    )
    assert b"(b'grpc-status', b'0')" in heard
    refused = envoy.call("/orders/Get", "junk", "POST", grpc, b"\0" * 5, wire=Wire(http2=True))
    assert refused.headers["grpc-status"] == "16"  # UNAUTHENTICATED

    envoy.upstream.echoes_upgrades = True
    upgrade = f"GET /orders/live HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"
    with socket.create_connection(("127.0.0.1", envoy.port), 10) as sock:
        sock.sendall(upgrade.encode())
        assert sock.recv(4096).startswith(b"HTTP/1.1 101")
        envoy.post("/revoke", {"token": token})
        for frame in (b"one", b"two"):
            sock.sendall(frame)
            assert sock.recv(4096) == frame


def test_etcd_is_asked_once_for_many_calls_and_its_outage_gives_503(tmp_path):
    with Etcd() as etcd, etcd.behind_relay(tmp_path) as relay:
        config = guarded({"cache": "700ms"}, store=ETCD)
        config["endpoints"].append({"path": "/plain", "mode": "issue", "token": {"format": "jwt"}})
        with Envoy(config, clusters={"etcd": relay.server_address}) as envoy:
            token, plain = login(envoy), envoy.token("/plain", "read").json["access_token"]
            assert "tw_family" not in jwt.decode(plain, options={"verify_signature": False})

            def reads():
                return sum(
                    it.target == "/v3/kv/range" and b"range_end" not in it.body for it in relay.seen
                )

            relay.loses = lambda _: time.sleep(0.02)
            with ThreadPoolExecutor(12) as pool:
                assert set(pool.map(lambda _: envoy.call("/orders", token).status, range(12))) == {
                    200
                }
                # A slow answer may get one rival.
                assert 1 <= reads() <= 2
                relay.loses = lambda _: True
                time.sleep(0.7)
                answers = pool.map(lambda _: envoy.call("/orders", token).error, range(12))
                assert set(answers) == {(503, "temporarily_unavailable")}
            assert envoy.call("/orders", plain).status == 200
            assert envoy.counter("orders.store_error") == 12
            relay.loses = lambda _: False
            assert envoy.call("/orders", token).status == 200
            envoy.update(config | {"users": [config["users"][0] | {"enabled": False}]})
            assert envoy.call("/orders", token).status == 401
