"""Three etcd members, of which some are killed, paused and restarted."""

import base64
import collections
import json
import random
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import pytest

from harness import Envoy, Etcd, Host, eventually, service
from harness.endings import USERS, Caller, with_endings
from harness.envoy import AUDIT_LOG
from harness.etcd import EtcdCluster

GRACE = 0.2
STORE = {"type": "etcd", "cluster": "etcd", "prefix": "test/"}
CONFIG = service(store=STORE, token={"refresh": {"grace": "200ms"}})


@pytest.fixture(scope="module")
def etcd():
    with EtcdCluster() as etcd:
        yield etcd


@pytest.mark.parametrize("checks_health", [False, True])
def test_with_any_one_member_down_every_login_and_refresh_succeeds(etcd, checks_health):
    clusters = {"etcd": etcd.envoy_cluster(checks_health)}
    with Envoy(CONFIG, clusters=clusters) as envoy, ThreadPoolExecutor(8) as pool:
        for index, failure in [(0, "kill"), (1, "kill"), (2, "kill"), (0, "pause")]:
            with etcd.without(etcd.members[index], failure):
                logins = list(pool.map(lambda _: envoy.token(user="ada"), range(300)))
                assert collections.Counter(it.status for it in logins) == {200: 300}
                used = [it.json["refresh_token"] for it in logins]
                statuses = pool.map(lambda token: envoy.refresh(token).status, used)
                assert collections.Counter(statuses) == {200: 300}
                time.sleep(GRACE)
                assert {envoy.refresh(token).status for token in used[:30]} == {400}
        assert envoy.counter("token.rotation_unconfirmed") == 0


def test_a_stall_does_not_make_calls_wait_for_a_silent_member_afterwards(etcd):
    leader = etcd.leader()
    silent, other = (it for it in etcd.members if it is not leader)
    config = CONFIG | {"store": STORE | {"timeout": "4s"}}
    with (
        Envoy(config, clusters={"etcd": etcd.envoy_cluster(False)}) as envoy,
        ThreadPoolExecutor(8) as pool,
    ):

        def logins(count):
            return collections.Counter(
                pool.map(lambda _: envoy.token(user="ada").status, range(count))
            )

        with etcd.without(silent, "pause"):
            other.pause()
            threading.Timer(1.5, other.resume).start()
            logins(8)
            etcd.leader([leader, other])
            assert logins(100) == {200: 100}


@dataclass
class Family:
    """What one login's owner saw. Each use is a token's generation, its start, end and status."""

    tokens: list
    uses: list = field(default_factory=list)
    revoked_at: float = None
    may_have_ended: bool = False

    def use(self, envoy, generation):
        start = time.monotonic()
        response = envoy.refresh(self.tokens[generation]["refresh_token"])
        self.uses.append((generation, start, time.monotonic(), response.status))
        assert response.status in (200, 400, 503)
        return response

    def refresh(self, envoy):
        response = self.use(envoy, len(self.tokens) - 1)
        if response.status == 200:
            self.tokens.append(response.json)
        assert response.status != 400 or self.may_have_ended, f"a token was lost: {self.uses}"

    def replay(self, envoy):
        """The last used token is the hard case, since only the confirmation stands against it."""
        if len(self.tokens) > 1:
            self.may_have_ended = True
            self.use(envoy, len(self.tokens) - 2)

    def revoke(self, envoy):
        self.may_have_ended = True
        if envoy.post("/revoke", {"token": self.tokens[0]["access_token"]}).status == 200:
            self.revoked_at = self.revoked_at or time.monotonic()

    def faults(self):
        first_use = {}
        for generation, start, end, status in self.uses:
            if status == 200 and start > first_use.setdefault(generation, end) + GRACE:
                yield f"used twice: {self.uses}"
            if status == 200 and self.revoked_at and start > self.revoked_at:
                yield f"used after its revocation: {self.uses}"


def test_the_history_of_a_fleet_under_faults(etcd):
    # A replay waits out a claim in doubt, so with this timeout it sees any that was never confirmed.
    config = with_endings(CONFIG | {"store": STORE | {"timeout": "3s"}})
    clusters = {"etcd": etcd.envoy_cluster(checks_health=False)}
    hosts = Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)
    first, second = (Envoy(config, host, clusters=clusters, workers=2) for host in hosts)
    families, stop = [], threading.Event()

    def client(seed):
        rng, own = random.Random(seed), []
        for _ in range(3000):
            if stop.wait(0.02):
                return
            envoy = rng.choice([first, second])
            step = rng.choices(["login", "refresh", "replay", "revoke"], [6, 12, 2, 1])[0]
            if own and step != "login":
                getattr(rng.choice(own[-12:]), step)(envoy)
            elif (response := envoy.token(user="ada")).status == 200:
                own.append(Family([response.json]))
                families.append(own[-1])

    def keep_ending(caller):
        for _ in range(3000):
            if stop.wait(0.02):
                return
            caller.step(caller.rng.choice([first, second]))

    callers = [Caller(user, random.Random(user)) for user in USERS]
    with first, second, ThreadPoolExecutor(12) as pool:
        clients = [pool.submit(client, seed) for seed in range(8)]
        clients += [pool.submit(keep_ending, it) for it in callers]
        try:
            for turn, failure in enumerate(["kill", "pause", "pause", "kill", "kill", "pause"]):
                leader = etcd.leader()
                follower = next(it for it in etcd.members if it is not leader)
                with etcd.without(leader if turn % 2 else follower, failure):
                    time.sleep(1.5)
        finally:
            stop.set()
        for done in clients:
            done.result()

        time.sleep(6)  # until every claim has lapsed

        def settle(numbered):
            index, family = numbered
            (family.replay if index % 2 else family.refresh)(first)
            if family.revoked_at:
                family.refresh(second)
                assert not second.is_active(family.tokens[-1]["access_token"])

        list(pool.map(settle, enumerate(families)))
        for caller in callers:
            for login in caller.logins:
                caller.check(second, login)
    checked = sum((it.checked for it in callers), collections.Counter())
    assert checked[True] > 20 and checked[False] > 20, checked
    assert [fault for family in families for fault in family.faults()][:3] == []
    statuses = collections.Counter(use[3] for family in families for use in family.uses)
    assert statuses[200] > 200 and statuses[400] > 50, statuses
    assert sum(family.revoked_at is not None for family in families) > 10


def test_expired_records_disappear_while_elections_go_on(etcd):
    config = service(
        store=STORE | {"prefix": "brief/"}, token={"format": "opaque", "lifetime": "2s"}
    )
    config["clients"].append({**config["clients"][0], "id": "long", "token": {"lifetime": "1h"}})
    with Envoy(config, clusters={"etcd": etcd.envoy_cluster(False)}) as envoy:
        lasting = envoy.token(client="long").json["access_token"]
        from_a_later_release = {"key": b"brief/family/x", "value": bytes([2] + 21 * [0])}
        old = [
            {"key": b"brief/family/%04d" % n, "value": bytes([1] + 21 * [0])} for n in range(1200)
        ]
        etcd.put([from_a_later_release, *old])

        def elect_and_count():
            etcd.elect()
            time.sleep(0.3)
            return len(etcd.leader().records("brief/"))

        for _ in range(20):
            assert envoy.token().status == 200
        eventually(lambda: elect_and_count() == 2, 40)
        assert envoy.post("/introspect", {"token": lasting}, client="long").json["active"]


def test_a_large_store_is_swept_a_slice_at_a_time():
    def key(number):
        return b"test/family/" + base64.urlsafe_b64encode(random.Random(number).randbytes(15))

    with Etcd() as etcd:
        etcd.put([{"key": key(n), "value": bytes([1] + 21 * [0])} for n in range(11_000)])
        with Envoy(CONFIG, clusters={"etcd": etcd.port}):
            eventually(lambda: not etcd.records("test/", limit=1), 90)


def test_authentication_is_turned_on_and_off_under_load():
    store = STORE | {"username": "filter", "password": "the-etcd-password", "timeout": "5s"}
    statuses, stop = collections.Counter(), threading.Event()
    with Etcd() as etcd, Envoy(service(store=store), clusters={"etcd": etcd.port}) as envoy:

        def log_in():
            for _ in range(5000):
                if stop.wait(0.01):
                    return
                statuses[envoy.token(user="ada").status] += 1

        def some_more():
            before = statuses.total()
            eventually(lambda: statuses.total() > before + 30, 20)

        with ThreadPoolExecutor(3) as pool:
            clients = [pool.submit(log_in) for _ in range(3)]
            try:
                some_more()
                etcd.require_login("filter", "the-etcd-password", "test/")
                some_more()
                etcd.drop_login()
                some_more()
                etcd.call("auth/enable")
                some_more()
            finally:
                stop.set()
        for client in clients:
            client.result()
    assert set(statuses) == {200}, statuses


def test_an_unconfirmed_rotation_is_reported_and_made_good_and_so_is_reuse(tmp_path):
    """An upstream stands before etcd, and loses the confirming writes."""
    config = service(store=STORE | {"timeout": "500ms"}, token={"refresh": {"grace": "0s"}})
    with Etcd() as etcd, etcd.behind_relay(tmp_path) as relay:
        clusters = {"etcd": relay.server_address}
        with Envoy(config, clusters=clusters, manager={"access_log": [AUDIT_LOG]}) as envoy:

            def is_confirmed():
                return base64.b64decode(etcd.records("test/")[0]["value"])[-1]

            used = envoy.token(user="ada").json["refresh_token"]
            relay.loses = lambda seen: b'"ignore_lease":true' in seen.body
            assert envoy.refresh(used).status == 200 and not is_confirmed()
            assert envoy.counter("token.rotation_unconfirmed") == 1
            assert "did not confirm a rotation" in envoy.log
            relay.loses = lambda _: False
            eventually(is_confirmed)

            assert envoy.refresh(used).status == envoy.refresh("junk").status == 400
            assert envoy.counter("token.refresh_reuse") == 1
            assert 'the client "app" and the user "ada" came again' in envoy.log
            eventually(lambda: envoy.log.count('"invalid_grant"') == 2)
            reuse, junk = map(json.loads, re.findall(r'\{.*"invalid_grant".*', envoy.log))
            assert (reuse["refresh_reuse"], reuse["user"]) == (True, "ada")
            assert "refresh_reuse" not in junk

            used = envoy.token(user="ada").json["refresh_token"]
            assert envoy.refresh(used).status == 200
            relay.loses = lambda seen: seen.target.endswith("deleterange")
            assert envoy.refresh(used).status == 503
            relay.loses = lambda _: False
            eventually(lambda: not etcd.records("test/"))


def test_two_endpoints_that_fail_in_turn_log_a_line_a_second_each():
    endpoints = [{"path": path, "mode": "issue"} for path in ("/a", "/b")]
    config = service(store={"capacity": 1}, endpoints=endpoints)
    with Envoy(config) as envoy:
        start = time.monotonic()
        for _ in range(50):
            statuses = [envoy.token(path, user="ada").status for path in ("/a", "/b")]
        seconds = int(time.monotonic() - start) + 1
        assert statuses == [503, 503] and 2 <= envoy.log.count("the store is full") <= 2 * seconds
