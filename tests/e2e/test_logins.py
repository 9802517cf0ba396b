"""Users who are kept in another system, and the limit on guessing."""

import collections
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import SECRET, Answer, Envoy, Host, Upstream, claims, eventually, raw_post, service

USERS = {
    "cluster": "users",
    "url": "http://users/check",
    "headers": {"x-api-key": {"env": "KEY"}},
    "timeout": "1s",
}


@pytest.mark.parametrize("kind", [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)], ids=str)
def test_django_logs_users_in_and_its_bad_days_give_503(kind, django):
    config, password = service(user_service=USERS), '"\\ &é'
    with Envoy(config, kind, env={"KEY": SECRET}, clusters={"users": django}) as envoy:
        eventually(lambda: envoy.token(user="nobody").status == 400, 60)
        tokens = envoy.token(scope="read", user="zoë", password=password).json
        assert claims(envoy.refresh(tokens["refresh_token"]).json["access_token"])["sub"] == "zoë"
        assert envoy.token(user="zoë", password="wrong").error == (400, "invalid_grant")
        for name in ("nonsense", "crash", "slow"):
            assert envoy.token(user=name).error == (503, "temporarily_unavailable")
        envoy.update(config | {"user_service": USERS | {"cluster": "dead"}})
        assert envoy.token(user="zoë", password=password).error == (503, "temporarily_unavailable")
        assert password not in envoy.log and SECRET not in envoy.log
        assert not any(seen.body for seen in envoy.upstream.seen)


def test_guesses_over_four_workers_stop_at_the_limit_while_the_user_logs_in_elsewhere(tmp_path):
    def answer(seen):
        time.sleep(0.03)
        return Answer({"roles": []}) if SECRET.encode() in seen.body else Answer(status=401)

    users = Upstream(tmp_path / "users.sock")
    users.answer = answer
    config = service(guessing=True, user_service=USERS | {"headers": {}})
    options = {
        "workers": 4,
        "clusters": {"users": users.server_address},
        "manager": {"xff_num_trusted_hops": 1},
    }
    with Envoy(config, **options) as envoy, ThreadPoolExecutor(24) as pool:

        def statuses(address, password=SECRET, **login):
            def status(number):
                headers = {"x-forwarded-for": address}
                return envoy.token(
                    password=password.format(number), headers=headers, **login
                ).status

            return collections.Counter(pool.map(status, range(48)))

        for name in ("ada", "bo"):
            assert statuses("192.0.2.1", user=name, password="wrong{}") == {400: 10, 429: 38}
        assert len(users.seen) == 10
        assert statuses("192.0.2.2", secret="wrong") == {401: 10, 429: 38}
        locked = envoy.token(user="ada", headers={"x-forwarded-for": "192.0.2.1"})
        assert (locked.status, locked.headers["retry-after"]) == (429, "240")
        assert statuses("192.0.2.3", user="bo") == statuses("192.0.2.3", user="ada") == {200: 48}
        eventually(lambda: envoy.counter("token.too_many_guesses") == 3 * 38 + 1)
        assert (
            envoy.admin(r"/stats?filter=^listener.127.*worker_\d.downstream_cx_total").count(": 0")
            == 0
        )

        # Where only refusals are slow, a guesser need not wait for them.
        users.reset()
        users.answer = lambda _: time.sleep(1.5) or Answer(status=401)
        for count in range(1, 10):
            with socket.create_connection(("127.0.0.1", envoy.port)) as hasty:
                form = f"grant_type=password&username=cy&password={count}"
                hasty.sendall(raw_post("/token", form))
                eventually(lambda count=count: len(users.seen) == count)
        assert [envoy.token(user="cy").status for _ in range(2)] == [503, 429]
    users.stop()
