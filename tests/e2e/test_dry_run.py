"""A dry run refuses nothing, and says exactly what the same endpoint would do without it."""

import collections
import json
import random

import pytest

from harness import FORM, SECRET, Answer, Envoy, Host, basic, eventually, issuing, tokenwright
from harness.audit import LOGGED, mark, record_of
from harness.chain import ext_authz, response_waiter
from harness.crowd import CrowdServer, api_call, ask, post
from harness.etcd import EtcdCluster
from harness.upstream import grant_what_was_asked

pytestmark = [pytest.mark.two_hosts, pytest.mark.more_ports]

GUARD = {
    "mode": "guard",
    "require": [{"methods": "GET", "any_scope": "read"}, {"any_scope": "write"}],
    "forward": {"headers": {"x-user": "sub"}},
}
REWRITE = {"mode": "rewrite", "response": {"access_token": {"name": "accessToken"}}}
CONFIG = issuing(
    clients=[
        {"id": "app", "secret": SECRET, "roles": ["read", "write"]},
        {"id": "lax", "roles": ["read"], "scope": {"on_mismatch": "lenient"}},
        {"id": "off", "enabled": False},
    ],
    endpoints=[
        {"path": "/token", "mode": "issue"},
        {"path": "/other", "mode": "issue", "token": {"audience": "other"}},
        GUARD | {"path": "/real/api"},
        GUARD | {"path": "/dry/api", "dry_run": True},
        REWRITE | {"path": "/real/token"},
        REWRITE | {"path": "/dry/token", "dry_run": True, "request": {"max_body": 1000}},
    ],
)


@pytest.fixture(scope="module")
def envoy(host):
    with Envoy(CONFIG, host, manager=LOGGED) as envoy:
        yield envoy


def send_both(envoy, method, path, headers, body=None):
    """Returns the dry run's answer, what reached the upstream, and the marks of both requests."""
    marks = mark(), mark()
    envoy.send(method, f"/real{path}", [*headers, *marks[0].items()], body)
    envoy.upstream.seen = []
    response = envoy.send(method, f"/dry{path}", [*headers, *marks[1].items()], body)
    [seen] = [it for it in envoy.upstream.requests if it.target.startswith("/dry")]
    return response, seen, marks


def real_outcome(record):
    if record["outcome"] == "rewritten":
        asked, got = (
            set((record[it] or "").split()) for it in ("requested_scope", "granted_scope")
        )
        return "scope_narrowed" if asked - got else None
    return None if record["outcome"] in ("allowed", "upstream_error") else record["outcome"]


def assert_each_would_is_the_real_outcome(envoy, pairs, name):
    counts = collections.Counter()
    for marks in pairs:
        real, dry = (record_of(envoy, it) for it in marks)
        assert (dry.get("would"), dry.get("reason")) == (real_outcome(real), real.get("reason"))
        counts[dry.get("would")] += 1
    assert counts.pop(None) > 3
    eventually(lambda: {it: envoy.counter(f"{name}.would.{it}") for it in counts} == counts)
    return set(counts)


def test_a_guard_passes_every_call_and_names_only_whom_it_would_pass(envoy):
    rng, pairs = random.Random(26), []
    envoy.upstream.answer = Answer({})
    read, write, other = (
        envoy.token(path, scope).json["access_token"]
        for path, scope in [("/token", "read"), ("/token", "write"), ("/other", "read")]
    )
    for _ in range(120):
        method, query = rng.choice(["GET", "DELETE"]), rng.choice(["", "", "", "?access_token=x"])
        token = rng.choice([read, read, write, other, "junk", read[:-3] + "AAA", None])
        headers = [("authorization", f"Bearer {token}")] * bool(token)
        headers += [(rng.choice(["x-user", "X_User"]), "forged")]
        response, seen, marks = send_both(envoy, method, f"/api{query}", headers)
        passes = not query and token == {"GET": read, "DELETE": write}[method]
        identity = [value for name, value in seen.headers.items() if name.endswith("user")]
        assert (response.status, identity) == (200, ["app"] * passes)
        assert seen.headers.get("authorization") == (token and f"Bearer {token}")
        pairs.append(marks)
    outcomes = assert_each_would_is_the_real_outcome(envoy, pairs, "dry_api")
    assert outcomes == {"no_token", "invalid_token", "insufficient_scope", "invalid_request"}


def with_admin(seen):
    return Answer({"access_token": "tok-1", "scope": seen.form.get("scope", "") + " admin"})


def test_a_rewrite_forwards_every_request_whole_and_hands_over_every_answer(envoy):
    rng, pairs = random.Random(26), []
    tokens = [grant_what_was_asked] * 4 + [with_admin]
    others = [Answer({"error": "no"}, 401), Answer(b"{broken"), Answer({"ok": 1}), Answer()]
    for _ in range(200):
        envoy.upstream.answer = answer = rng.choice(tokens * 2 + others)
        grant = rng.choice(["client_credentials"] * 8 + ["other", "client_credentials&Scope=x"])
        scope = rng.choice(["", "&scope=read", "&scope=read+write", "&scope=read+root"])
        client, query = (
            rng.choice(["app", "app", "lax", "lax", "off"]),
            rng.choice([""] * 15 + ["?password=x"]),
        )
        headers, body = (
            [("content-type", FORM), ("authorization", basic(client, "s"))],
            f"grant_type={grant}{scope}".encode(),
        )
        response, seen, marks = send_both(envoy, "POST", f"/token{query}", headers, body)
        assert (seen.body, seen.target) == (body, f"/dry/token{query}")
        if answer in tokens:
            assert response.json["accessToken"] == "tok-1"
            assert (
                response.json.get("scope", "").split() == answer(seen).body.get("scope", "").split()
            )
        else:
            assert (response.status, response.body) == (answer.status, b"".join(answer.parts()[1]))
        pairs.append(marks)
    assert assert_each_would_is_the_real_outcome(envoy, pairs, "dry_token") == {
        "invalid_scope", "scope_narrowed", "withheld", "invalid_client", "invalid_request",
        "unsupported_grant_type",
    }  # fmt: skip
    assert envoy.post("/dry/token", "a" * 1001).status == 413

    groups = json.loads(tokenwright("report", "--json", envoy.folder / "envoy.log").stdout)[
        "groups"
    ]
    [lax] = [it for it in groups if (it["endpoint"], it["client"]) == ("/dry/token", "lax")]
    assert "scope_narrowed" in {it["outcome"] for it in lax["would"]} and not lax["refused"]
    assert lax["milliseconds"] > 0 and set(lax["requested_scopes"]) == {"read", "write", "root"}


@pytest.mark.crowds
@pytest.mark.parametrize("proxy", [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)], ids=str)
def test_no_one_in_a_crowd_is_refused_beside_waiting_filters_and_a_dead_etcd_member(
    proxy, tmp_path
):
    store = {"type": "etcd", "cluster": "etcd", "timeout": "20s"}
    config = CONFIG | {"store": store, "token": {"format": "opaque"}}

    def answer(seen):
        is_call = seen.method == "GET"
        return (
            Answer({"user": seen.headers.get("x-user")}) if is_call else grant_what_was_asked(seen)
        )

    with (
        EtcdCluster() as etcd,
        CrowdServer(tmp_path / "slow.sock") as slow,
        CrowdServer(tmp_path / "server.sock", answer) as server,
    ):
        clusters = {"slow": slow.unlimited_cluster(), "upstream": server.unlimited_cluster()}
        clusters["etcd"] = etcd.envoy_cluster(False)
        around = {"before": [ext_authz()], "after": [response_waiter()]}
        leader = etcd.leader()
        with (
            Envoy(config, proxy, clusters=clusters, workers=2, **around) as envoy,
            etcd.without(next(it for it in etcd.members if it is not leader), "kill"),
        ):
            tokens = [envoy.token(scope=it).json["access_token"] for it in ("read", "write")]
            calls = [api_call(it, "/dry/api", {"x-user": "forged"}) for it in [*tokens, "junk"]]
            form = {"grant_type": "client_credentials"}
            logins = [post("/dry/token", form | {"scope": it}) for it in ("read", "root")]
            answers = ask(envoy, (calls + logins) * 200)
            assert collections.Counter(it.status for it in answers) == {200: 1000}
            said = [it.json.get("user") or it.json.get("scope") for it in answers]
            assert said == ["app", None, None, "read", "root"] * 200
            spared = [
                "api.would.insufficient_scope",
                "api.would.invalid_token",
                "token.would.invalid_scope",
            ]
            eventually(lambda: [envoy.counter(f"dry_{it}") for it in spared] == [200] * 3)
