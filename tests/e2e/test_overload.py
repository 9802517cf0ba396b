"""An honest caller is served in a crowd, and a crowd past the limits is refused at once."""

import collections
import json
import time

import pytest

from harness import SECRET, Answer, Etcd, Host, eventually, raw_post
from harness.crowd import Crowd, api_call, ask, login, post
from harness.etcd import EtcdCluster
from harness.load import send_many
from harness.waits import grant, waiting_config, waiting_envoy

pytestmark = pytest.mark.crowds

KINDS = [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)]
GUESSING = waiting_config("2s", guessing=True)


def statuses(answers):
    return collections.Counter(it.status for it in answers)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder, manager = tmp_path_factory.mktemp("overload"), {"xff_num_trusted_hops": 1}
    with waiting_envoy(folder, GUESSING, manager=manager) as envoy:
        yield envoy


@pytest.fixture
def envoy(shared):
    """With empty caches and a prompt peer."""
    shared.update(GUESSING)
    shared.peer.resume()
    shared.peer.delay = shared.peer.requests = 0
    return shared


def test_right_logins_of_one_account_do_not_wait_for_each_other(envoy):
    envoy.peer.delay = 0.5
    assert statuses(ask(envoy, [login("busy")] * 150)) == {200: 150}
    assert envoy.peer.requests == 150


def test_logins_that_give_up_or_time_out_count_as_what_they_turn_out_to_be(envoy):
    def abandon(requests):
        before = envoy.peer.requests
        with Crowd(envoy, requests):
            eventually(lambda: envoy.peer.requests > before)
        eventually(lambda: envoy.stat("http.test.downstream_rq_active") == 0)

    envoy.peer.stall()
    for _ in range(12):
        with Crowd(envoy, [login("hasty")] * 15) as crowd:
            crowd.await_arrival()
    assert statuses(ask(envoy, [login("patient")] * 15)) == {503: 15}
    abandon([login("guessed", f"wrong{number}") for number in range(10)])
    envoy.peer.resume()
    answers = ask(envoy, [login(name) for name in ("hasty", "patient", "guessed")])
    assert [it.status for it in answers] == [200, 200, 429]


def test_a_login_under_way_is_no_oracle_and_one_wrong_password_is_checked_once(envoy):
    envoy.peer.stall()
    with Crowd(envoy, [login("victim")]) as own:
        eventually(lambda: envoy.peer.waiting == 1)
        guesses = [login("victim", f"wrong{number}") for number in range(99)] + [login("victim")]
        with Crowd(envoy, guesses, http2=True) as guesser:
            guesser.await_arrival()
            assert envoy.peer.requests <= 10
            envoy.peer.resume()
            assert statuses(guesser.answers()) == {400: 10, 429: 90}
        assert statuses(own.answers()) == {200: 1}

    envoy.peer.requests, envoy.peer.delay = 0, 0.5
    assert statuses(ask(envoy, [login("stale", "old")] * 50)) == {400: 10, 429: 40}
    assert envoy.peer.requests == 1


def test_a_slow_refusal_that_a_gateway_cuts_off_keeps_its_guess_in_use(envoy, monkeypatch):
    monkeypatch.setattr(envoy.peer, "answer", lambda _: Answer(status=504))
    envoy.peer.delay = 0.2
    assert statuses(ask(envoy, [login("cut", f"wrong{n}") for n in range(60)])) == {503: 60}
    assert envoy.peer.requests == 10


def test_lost_checks_and_callers_who_hang_up_take_no_room_from_later_logins(tmp_path):
    with waiting_envoy(tmp_path, waiting_config("5s", guessing=True)) as envoy:
        envoy.peer.stall()
        with Crowd(envoy, [login(f"lost{n}") for n in range(512)], http2=True) as lost:
            eventually(lambda: envoy.peer.waiting == 512)
            before = envoy.memory
            for batch in range(20):
                large = [login(f"hasty{batch}-{n}", "p" * 60_000) for n in range(50)]
                with Crowd(envoy, large) as hasty:
                    hasty.await_arrival()
            assert envoy.memory - before < 50
            assert statuses(lost.answers()) == {503: 512}
        envoy.peer.stall(at=None)
        assert statuses(ask(envoy, [login("honest")])) == {200: 1}


def test_new_valid_tokens_all_pass_though_introspection_takes_a_second(envoy):
    envoy.peer.delay = 1
    assert statuses(ask(envoy, [api_call(f"good{n}") for n in range(400)])) == {200: 400}


def test_junk_from_one_address_keeps_no_new_token_of_another_out(envoy):
    def calls(kind, address, count):
        headers = {"x-forwarded-for": address}
        return [api_call(f"{kind}{n}", headers=headers) for n in range(count)]

    envoy.peer.delay = 0.2
    mixed = ask(envoy, calls("junk", "192.0.2.1", 1000) + calls("good", "192.0.2.2", 300))
    assert set(statuses(mixed[:1000])) == {401, 503} and statuses(mixed[1000:]) == {200: 300}
    assert envoy.peer.requests < 300 + 200


def test_twenty_thousand_large_tokens_are_each_introspected_once(envoy, monkeypatch):
    """The answers have the shape and the size of Keycloak's."""

    def answer(seen):
        user = seen.form["token"][:36]
        roles = {"roles": ["offline_access", "uma_authorization", "default-roles-shop"]}
        return Answer({
            "active": True, "exp": int(time.time()) + 900, "iat": int(time.time()), "jti": user, "sid": user,
            "iss": "https://sso.example.com", "aud": ["api", "account"], "sub": user, "typ": "Bearer",
            "azp": "storefront", "client_id": "storefront", "scope": "openid profile email orders:read",
            "realm_access": roles, "resource_access": {"account": roles, "api": roles}, "acr": "1",
            "allowed-origins": ["https://shop.example.com"], "email": f"{user}@example.com", "name": user,
            "preferred_username": user, "username": user, "email_verified": True, "token_type": "Bearer",
        })  # fmt: skip

    def calls_for_a_round(count):
        before = envoy.peer.requests
        assert send_many(envoy, map(request, range(count)).__next__, count) == {200: count}
        return envoy.peer.requests - before

    def request(number):
        token = f"{number:036}".ljust(1200, "x")
        head = f"GET /api HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\n"
        return f"{head}\r\n".encode()

    monkeypatch.setattr(envoy.peer, "answer", answer)
    before = envoy.memory
    assert [calls_for_a_round(20_000) for _ in range(2)] == [20_000, 0]
    assert envoy.memory - before < 40
    # One megabyte holds about 800.
    envoy.update(GUESSING | {"cache_megabytes": 1})
    assert 100 < [calls_for_a_round(1100) for _ in range(3)][-1] < 800


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_past_ten_thousand_late_bodies_the_next_get_503_but_honest_callers_pass(kind, tmp_path):
    with waiting_envoy(tmp_path, waiting_config("1m"), kind) as envoy:

        def refused():
            return envoy.counter("token.refused.temporarily_unavailable")

        assert envoy.token().status == 200
        # No byte of their bodies comes, so none reaches the route where headers are not held.
        slow = [grant("/token", "scope1")]
        with Crowd(envoy, slow * 10_000, http2=True, late=999) as first:
            first.await_arrival()
            time.sleep(0.3)
            assert refused() == 0
            with Crowd(envoy, slow * 500, late=999) as more:
                assert statuses(more.answers()) == {503: 500}
            assert statuses(ask(envoy, slow * 50)) == {200: 50}
            # Each of these waits for a server, in the place of a late body.
            envoy.peer.stall()
            with Crowd(envoy, [api_call("good")] * 200) as honest:
                eventually(lambda: refused() == 700)
                envoy.peer.resume()
                assert statuses(honest.answers()) == {200: 200}
        eventually(lambda: envoy.stat("http.test.downstream_rq_active") == 0)

        envoy.peer.stall()
        # Envoy answers these itself, since the tests' API cannot accept so many connections at once.
        call = api_call("good2", headers={"x-route": "direct"})
        with Crowd(envoy, [call] * 10_100, http2=True) as calls:
            eventually(lambda: envoy.counter("api.refused.temporarily_unavailable") == 100, 30)
            assert envoy.stat("http.test.downstream_rq_active") == 10_000
            envoy.peer.resume()
            assert statuses(calls.answers()) == {200: 10_000, 503: 100}


def test_large_late_bodies_cannot_exhaust_the_modules_memory(tmp_path):
    config = waiting_config("1m")
    config["endpoints"][0]["request"] = {"body_timeout": "1m", "max_body": 2 << 20}
    large = post("/token", {"grant_type": "client_credentials", "padding": "x" * (1 << 20)})
    with waiting_envoy(tmp_path, config) as envoy, Crowd(envoy, [large] * 150, late=1):
        eventually(lambda: envoy.counter("token.refused.temporarily_unavailable") >= 150 - 64, 30)
        assert 40 < envoy.stat("http.test.downstream_rq_active") <= 64
        assert statuses(ask(envoy, [api_call("good"), login("bo")])) == {200: 2}


def records(etcd):
    return len(etcd.records("tokenwright/", keys_only=True))


def test_a_busy_etcd_gets_one_record_for_each_login_even_with_a_member_down(tmp_path):
    def logins(count):
        request = raw_post("/family", f"grant_type=password&username=ada&password={SECRET}")
        return send_many(envoy, lambda: request, count, connections=256)

    with EtcdCluster() as etcd:
        options = {"etcd": etcd.envoy_cluster(checks_health=False), "workers": 2}
        with waiting_envoy(tmp_path, waiting_config("5s"), **options) as envoy:
            assert logins(4000) == {200: 4000} and records(etcd.leader()) == 4000
            leader = etcd.leader()
            with etcd.without(next(it for it in etcd.members if it is not leader), "pause"):
                assert statuses(ask(envoy, [login("ada", path="/family")] * 2000)) == {200: 2000}
            # The member now applies what it was sent.
            time.sleep(1)
            assert records(leader) == 6000


def test_a_stalled_etcd_gets_few_hedges_and_keeps_no_record_of_a_failed_login(tmp_path):
    with Etcd() as etcd, etcd.behind_relay(tmp_path) as relay:
        late = []

        def stalls(seen):
            if b"request_put" in seen.body:
                late.append((time.monotonic(), json.loads(seen.body)))
                time.sleep(2)
            return "lease/grant" not in seen.target

        with waiting_envoy(tmp_path, waiting_config("1500ms"), etcd=relay.server_address) as envoy:
            relay.loses = stalls
            assert statuses(ask(envoy, [login("ada", path="/family")] * 1000)) == {503: 1000}
            # On a busy machine, a batch may also be sent again just before its deadline.
            early = [body for at, body in late if at < late[0][0] + 0.8]
            assert json.dumps(early).count("request_put") < 1500
            assert 1000 <= json.dumps(late).count("request_put") < 3000
            for _, transaction in late:
                etcd.call("kv/txn", **transaction)
            assert records(etcd) == 1000
            relay.loses = lambda _: False
            eventually(lambda: records(etcd) == 0)


def test_a_crowd_with_one_refresh_token_writes_once(tmp_path):
    config = waiting_config("10s")
    config["endpoints"][1]["token"] = {"refresh": {"grace": "1m"}}
    with Etcd() as etcd, waiting_envoy(tmp_path, config, etcd=etcd.port) as envoy:
        token = envoy.token("/family", user="ada").json["refresh_token"]
        refresh = post("/family", {"grant_type": "refresh_token", "refresh_token": token})
        etcd.pause()
        with Crowd(envoy, [refresh] * 2000) as crowd:
            crowd.await_arrival()
            etcd.resume()
            assert statuses(crowd.answers()) == {200: 2000}
        assert envoy.stat("cluster.etcd.upstream_rq_total") < 500
