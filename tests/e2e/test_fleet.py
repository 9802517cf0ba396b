"""Single use and revocation across workers and replicas, and through etcd's failures."""

import base64
import collections
import json
import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import compose
from harness import (
    FORM,
    ROOT,
    SECRET,
    Envoy,
    Etcd,
    Host,
    basic,
    eventually,
    free_port,
    pem,
    raw_post,
    send,
    service,
)

STORE = {"type": "etcd", "cluster": "etcd", "prefix": "test/"}
NO_GRACE = {"refresh": {"grace": "0s"}}
CONFIG = service(store=STORE, token=NO_GRACE)


@pytest.fixture(scope="module")
def etcd():
    with Etcd() as etcd:
        yield etcd


@pytest.fixture(scope="module")
def replicas(etcd):
    """One of each kind of host."""
    first, second = (
        Envoy(CONFIG, host, clusters={"etcd": etcd.port}, workers=2)
        for host in (Host("ENVOY"), Host("OLDEST_ENVOY", holds=False))
    )
    with first, second:
        yield first, second


def login(envoy):
    return envoy.token(scope="read", user="ada").json


def race(envoys):
    token = login(envoys[0])["refresh_token"]
    barrier = threading.Barrier(64)

    def use(index):
        barrier.wait()
        return envoys[index % len(envoys)].refresh(token).error

    with ThreadPoolExecutor(64) as pool:
        return collections.Counter(pool.map(use, range(64)))


def test_64_simultaneous_uses_across_workers_give_one_success():
    with Envoy(service(token=NO_GRACE), workers=4) as envoy:
        for _ in range(10):
            assert race([envoy]) == {(200, None): 1, (400, "invalid_grant"): 63}


def test_64_simultaneous_uses_across_replicas_give_one_success(replicas):
    for _ in range(10):
        assert race(replicas) == {(200, None): 1, (400, "invalid_grant"): 63}


def test_replicas_agree_at_once_and_after_everything_restarts(replicas, etcd):
    first, second = replicas
    live, dead = (second.refresh(login(first)["refresh_token"]).json for _ in range(2))
    assert second.is_active(dead["access_token"])
    assert first.post("/revoke", {"token": dead["refresh_token"]}).status == 200
    assert not second.is_active(dead["access_token"])

    etcd.kill()
    etcd.start()
    for envoy in replicas:
        envoy.stop()
        envoy.start()
    for envoy in replicas:
        assert envoy.refresh(dead["refresh_token"]).error == (400, "invalid_grant")
        live = envoy.refresh(live["refresh_token"]).json
        assert live["scope"] == "read"


@pytest.mark.parametrize("failure", ["kill", "pause"])
def test_an_outage_under_load_hangs_nothing_and_loses_no_token(replicas, etcd, failure):
    tokens = [login(replicas[0])["refresh_token"] for _ in range(12)]
    spare = login(replicas[0])["access_token"]
    statuses, successes, stop = collections.Counter(), collections.Counter(), threading.Event()

    def keep_refreshing(index):
        for turn in range(20_000):
            if stop.is_set():
                return
            response = replicas[turn % 2].refresh(tokens[index])
            statuses[response.status] += 1
            if response.status == 200:
                tokens[index] = response.json["refresh_token"]
                successes[index] += 1
            else:
                assert (
                    response.error == (503, "temporarily_unavailable")
                    and response.headers["retry-after"]
                )
                time.sleep(0.05)

    with ThreadPoolExecutor(len(tokens)) as pool:
        clients = [pool.submit(keep_refreshing, index) for index in range(len(tokens))]
        try:
            eventually(lambda: statuses[200] > 100)
            getattr(etcd, failure)()
            try:
                for envoy in replicas:
                    assert envoy.token().status == 200
                    assert envoy.token(user="ada").status == 503
                assert replicas[0].post("/revoke", {"token": spare}).status == 503
            finally:
                etcd.start() if failure == "kill" else etcd.resume()
            successes.clear()
            eventually(
                lambda: len(successes) == len(tokens) or any(it.done() for it in clients), 20
            )
        finally:
            stop.set()
    for client in clients:
        client.result()
    assert statuses[503] and len(successes) == len(tokens)


def test_records_are_small_hold_no_token_and_expire_by_lease(etcd):
    config = service(
        store=STORE | {"prefix": "brief/"}, token={"format": "opaque", "lifetime": "1s"}
    )
    with Envoy(config, clusters={"etcd": etcd.port}) as envoy:
        for _ in range(3):
            assert envoy.token().status == 200
        records = etcd.records("brief/")
        assert [len(base64.b64decode(record["value"])) for record in records] == [22] * 3
        # The filter must notice that the lease which it shares between records has gone.
        etcd.call("lease/revoke", ID=records[-1]["lease"])
        assert envoy.is_active(envoy.token().json["access_token"])
        eventually(lambda: not etcd.records("brief/"))

        for cluster in ("upstream", "missing"):
            envoy.update(config | {"store": STORE | {"cluster": cluster}})
            assert envoy.token().error == (503, "temporarily_unavailable")
            assert f"the cluster '{cluster}'" in envoy.log


def test_etcds_authentication_outlives_its_restart():
    store = STORE | {"username": "filter", "password": {"env": "ETCD_PASSWORD"}, "timeout": "5s"}
    with Etcd() as etcd:
        etcd.require_login("filter", "the-etcd-password", "test/")
        env = {"ETCD_PASSWORD": "the-etcd-password"}
        with Envoy(service(store=store), env=env, clusters={"etcd": etcd.port}) as envoy:
            with ThreadPoolExecutor(32) as pool:
                tokens = list(pool.map(lambda _: login(envoy)["refresh_token"], range(32)))
            etcd.kill()
            etcd.start()
            assert envoy.refresh(tokens[0]).status == 200

            for changes, cause in [
                ({"password": "the-wrong-password"}, "authentication failed"),
                ({"prefix": "x/"}, "permission denied"),
            ]:
                envoy.update(service(store=store | changes))
                assert envoy.token(user="ada").status == 503 and cause in envoy.log
            assert "-password" not in envoy.log


def test_a_client_that_hangs_up_during_the_login_to_etcd_holds_nobody_up():
    store = STORE | {"username": "filter", "password": "the-etcd-password", "timeout": "10s"}
    config = service(store=store, token={"format": "opaque"})
    form = "grant_type=client_credentials"
    with Etcd() as etcd, Envoy(config, clusters={"etcd": etcd.port}) as envoy:

        def wait_for(stat):
            eventually(lambda: stat in envoy.admin("/stats"))

        etcd.require_login("filter", "the-etcd-password", "test/")
        etcd.pause()
        with socket.create_connection(("127.0.0.1", envoy.port)) as impatient:
            impatient.sendall(raw_post("/token", form))
            eventually(lambda: "cluster.etcd.upstream_rq_active: 0" not in envoy.admin("/stats"))
        wait_for("http.test.downstream_rq_active: 0")
        etcd.resume()
        assert envoy.token().status == 200


@pytest.mark.compose
def test_the_fleets_compose_file(tmp_path):
    port = free_port()
    variables = {"SIGNING_KEY": pem("ES256"), "BILLING_SECRET": SECRET, "ADA_PASSWORD": SECRET}
    compose.write_env_file(tmp_path / "secrets.env", variables)
    env = os.environ | {
        "TOKENWRIGHT_DIR": str(tmp_path),
        "PORT": str(port),
        "SECOND_PORT": str(port + 1),
    }
    stack = [
        *compose.command(),
        "-p",
        f"tokenwright-fleet-{port}",
        "-f",
        "envoy/docker-compose.fleet.yml",
    ]

    def post(replica, path, form):
        headers = [("content-type", FORM), ("authorization", basic("billing", SECRET))]
        try:
            return send(port + replica, "POST", f"/oauth/{path}", headers, form.encode()).json
        except OSError:
            return {}

    try:
        subprocess.run([*stack, "up", "-d"], cwd=ROOT, env=env, check=True)
        eventually(lambda: post(1, "introspect", "token=x"), 60)
        first = eventually(
            lambda: post(0, "token", "grant_type=client_credentials").get("refresh_token"), 60
        )
        subprocess.run([*stack, "kill", "etcd-1"], cwd=ROOT, env=env, check=True)
        eventually(lambda: post(1, "introspect", f"token={first}").get("active"), 60)
        second = post(1, "token", f"grant_type=refresh_token&refresh_token={first}")
        assert post(0, "revoke", f"token={second['refresh_token']}") == {}
        assert post(1, "introspect", f"token={second['access_token']}") == {"active": False}
    finally:
        subprocess.run(
            [*stack, "down", "--volumes", "--timeout", "0"], cwd=ROOT, env=env, check=True
        )


def test_a_busy_workers_operations_share_calls_and_keep_their_outcomes(tmp_path):
    config = service(
        store={"type": "etcd", "cluster": "etcd", "timeout": "10s"},
        token={"refresh": {"grace": "0s"}},
    )
    with (
        Etcd() as etcd,
        etcd.behind_relay(tmp_path) as relay,
        Envoy(config, clusters={"etcd": relay.server_address}) as envoy,
    ):
        refused = iter([True])
        # The first shared call fails, and its operations go again alone.
        relay.loses = lambda seen: (
            time.sleep(0.02) or b"request_txn" in seen.body and next(refused, False)
        )
        with ThreadPoolExecutor(24) as pool:
            tokens = list(
                pool.map(lambda _: envoy.token(user="ada").json["refresh_token"], range(24))
            )
            for token in tokens[4:]:
                assert envoy.post("/revoke", {"token": token}).status == 200
            # etcd gets the failed call after all, which must bring no family back.
            late = next(seen for seen in relay.seen if b"request_txn" in seen.body)
            etcd.call("kv/txn", **json.loads(late.body))
            assert [it.status for it in pool.map(envoy.refresh, tokens)] == [200] * 4 + [400] * 20
            assert {it.status for it in pool.map(envoy.refresh, tokens)} == {400}
        assert any(seen.body.count(b"request_txn") > 2 for seen in relay.seen)
