"""`revoke_all` and `token.max_logins` in real Envoy. `test_etcd_cluster.py` has them under faults."""

import base64
import collections
import json
import time

import pytest

from harness import SECRET, Envoy, Etcd, Host, eventually, service
from harness.audit import LOGGED, mark, record_of
from harness.chain import ext_authz, response_waiter, slow_server
from harness.crowd import Crowd, api_call, ask, login, post
from harness.endings import CACHE, with_endings
from harness.etcd import EtcdCluster, span

ETCD = {"type": "etcd", "cluster": "etcd", "timeout": "20s"}
UNHELD = Host("OLDEST_ENVOY", holds=False)


def statuses(answers):
    return collections.Counter(it.status for it in answers)


def confirmed_records(etcd):
    """The others are hedged writes that came after their login's end. Later logins delete them."""
    return sum(base64.b64decode(it["value"])[-1] for it in etcd.records("tokenwright/"))


def test_with_the_memory_store_every_worker_refuses_as_soon_as_the_answer_comes(tmp_path):
    config = with_endings(service())
    config["endpoints"][-1]["cache"] = "1m"
    with slow_server(tmp_path, 0) as slow:
        options = {"before": [ext_authz()], "after": [response_waiter()], "manager": LOGGED}
        with Envoy(
            config, UNHELD, workers=2, clusters={"slow": slow.server_address}, **options
        ) as envoy:

            def calls(token):
                return set(statuses(ask(envoy, [api_call(token)] * 8)))

            for _ in range(2):
                token, marked = envoy.token("/plain", user="ada").json["access_token"], mark()
                assert calls(token) == {200}
                response = envoy.post("/revoke-all", {"username": "ada"}, "admin", headers=marked)
                assert (response.status, response.json, calls(token)) == (200, {}, {401})
            record = record_of(envoy, marked)
            assert (record["client"], record["revoked_user"]) == ("admin", "ada")
            assert envoy.counter("revoke_all.revoked") == 2


def test_the_store_is_asked_about_names_only_where_revoke_all_is_used():
    config = with_endings(service(store=ETCD))
    without = config | {
        "clients": config["clients"][:-1],
        "endpoints": [it for it in config["endpoints"] if it["mode"] != "revoke_all"],
    }
    with Etcd() as etcd, Envoy(without, clusters={"etcd": etcd.port}) as envoy:
        etcd.kill()
        token = envoy.token("/plain", user="ada").json["access_token"]
        assert envoy.call("/api", token).status == 200 and envoy.is_active(token)
        envoy.update(config | {"store": ETCD | {"timeout": "300ms"}})
        assert envoy.token("/plain", user="ada").status == 200
        assert envoy.call("/api", token).status == 503
        assert envoy.post("/revoke-all", {"client": "app"}, "admin").status == 503


def test_a_write_that_etcd_applies_after_its_login_has_ended_takes_no_place(tmp_path):
    with (
        Etcd() as etcd,
        etcd.behind_relay(tmp_path) as relay,
        Envoy(with_endings(service(store=ETCD)), clusters={"etcd": relay.server_address}) as envoy,
    ):

        def log_in():
            return envoy.token("/limited", user="ada").json["access_token"]

        tokens = [log_in() for _ in range(3)]
        late = json.loads(next(it.body for it in relay.seen if b"request_put" in it.body))
        put = late["success"][0]["request_put"]
        # The keys of one login's attempts differ in their last two characters.
        put["key"] = base64.b64encode(base64.b64decode(put["key"])[:-2] + b"AQ").decode()
        assert etcd.call("kv/txn", **late)["succeeded"]
        tokens.append(log_in())
        assert list(map(envoy.is_active, tokens)) == [False, False, True, True]
        log_in(), log_in()
        assert len(etcd.records("tokenwright/")) == 2


def plant(etcd, like, names, is_confirmed=True):
    """Writes copies of the record `like` for the same holder, up to 100 in one revision."""
    key, value = (base64.b64decode(like[it]) for it in ("key", "value"))
    value = value[:-1] + bytes([is_confirmed])
    etcd.put([{"key": key[:-10] + b"%08dAA" % it, "value": value} for it in names])


def test_of_logins_in_one_revision_the_same_one_is_kept_whatever_else_was_read():
    """Workers read at different times. If they disagreed, each would end the other's choice."""
    with (
        Etcd() as etcd,
        Envoy(with_endings(service(store=ETCD)), clusters={"etcd": etcd.port}) as envoy,
    ):
        assert envoy.token("/limited", user="ada").status == 200
        [record], kept = etcd.records("tokenwright/"), set()
        for older in range(0, 40, 5):
            plant(etcd, record, range(1000, 1000 + older))
            plant(etcd, record, range(32))
            assert envoy.token("/limited", user="ada").status == 200
            tied, _ = etcd.records("tokenwright/", sort_target="CREATE", sort_order="ASCEND")
            kept.add(tied["key"])
            etcd.call("kv/deleterange", **span("tokenwright/"))
        assert len(kept) == 1


def test_more_than_a_page_of_unconfirmed_records_ends_no_login():
    with (
        Etcd() as etcd,
        Envoy(with_endings(service(store=ETCD)), clusters={"etcd": etcd.port}) as envoy,
    ):
        tokens = [envoy.token("/limited", user="ada").json["access_token"]]
        plant(etcd, *etcd.records("tokenwright/"), range(1100), is_confirmed=False)
        tokens.append(envoy.token("/limited", user="ada").json["access_token"])
        assert list(map(envoy.is_active, tokens)) == [True, True]


def test_a_login_that_waits_behind_others_keeps_its_own_lower_limit():
    config = with_endings(service(store=ETCD))
    config["endpoints"].append({"path": "/many", "mode": "issue", "token": {"max_logins": 100}})
    many, limited = (login("ada", path=it) for it in ("/many", "/limited"))
    with Etcd() as etcd, Envoy(config, clusters={"etcd": etcd.port}) as envoy:
        for _ in range(3):
            old = envoy.token("/many", user="ada").json["access_token"]
            assert statuses(ask(envoy, [many] * 10 + [limited] + [many] * 3, True)) == {200: 14}
            assert not envoy.is_active(old)


def test_a_login_that_its_caller_gave_up_takes_no_place_from_the_retry(tmp_path):
    with (
        Etcd() as etcd,
        etcd.behind_relay(tmp_path) as relay,
        Envoy(with_endings(service(store=ETCD)), clusters={"etcd": relay.server_address}) as envoy,
    ):
        for _ in range(3):
            tokens = [envoy.token("/limited", user="ada").json["access_token"]]
            # It has confirmed its record when it comes to read the others.
            relay.seen, relay.loses = [], lambda seen: b"sort_target" in seen.body
            with Crowd(envoy, [login("ada", path="/limited")]):
                eventually(lambda: any(map(relay.loses, relay.seen)))
            eventually(lambda: envoy.stat("http.test.downstream_rq_active") == 0)
            relay.loses = lambda _: False
            tokens.append(envoy.token("/limited", user="ada").json["access_token"])
            assert list(map(envoy.is_active, tokens)) == [True, True]


@pytest.mark.crowds
def test_a_crowd_of_users_at_their_limit_shares_its_calls_to_etcd():
    config, users = with_endings(service(store=ETCD)), list(map(str, range(1000)))
    config["users"] += [{"name": it, "password": SECRET} for it in users]
    logins = [login(it, path="/limited") for it in users]
    with Etcd() as etcd, Envoy(config, clusters={"etcd": etcd.port}) as envoy:
        for _ in range(3):
            before = envoy.stat("cluster.etcd.upstream_rq_total")
            assert statuses(ask(envoy, logins, True)) == {200: 1000}
        assert envoy.stat("cluster.etcd.upstream_rq_total") - before < 1000
        assert confirmed_records(etcd) == 2000


@pytest.mark.crowds
@pytest.mark.parametrize("store", [{"type": "memory"}, ETCD], ids=lambda it: it["type"])
def test_a_crowd_of_one_user_keeps_two_logins_and_a_crowd_of_revocations_ends_them(store):
    with EtcdCluster() as etcd:
        options = {"clusters": {"etcd": etcd.envoy_cluster(False)}, "workers": 2}
        leader = etcd.leader()
        follower = next(it for it in etcd.members if it is not leader)
        with (
            Envoy(with_endings(service(store=store)), **options) as envoy,
            etcd.without(follower, "kill"),
        ):
            answers = ask(envoy, [login("ada", path="/limited")] * 2000)
            assert statuses(answers) == {200: 2000}
            calls = [api_call(it.json["access_token"]) for it in answers]
            assert statuses(ask(envoy, calls)) == {200: 2, 401: 1998}
            if store == ETCD:
                assert confirmed_records(leader) == 2
            names = ["ada", "ada", "ADA", *map(str, range(7))] * 100
            ends = [post("/revoke-all", {"username": it}, "admin") for it in names]
            assert statuses(ask(envoy, ends)) == {200: 1000}
            time.sleep(CACHE)
            assert statuses(ask(envoy, calls)) == {401: 2000}
