"""Floods of bad input, and what the log gives away."""

import collections
import contextlib
import gzip
import http.client
import random
import re
import socket
import struct
import threading

import argon2
import pytest
import yaml

from harness import (
    FORM,
    ROOT,
    SECRET,
    Answer,
    Envoy,
    Etcd,
    Host,
    basic,
    eventually,
    free_port,
    pem,
    service,
)

FORMS = [
    b"grant_type=client_credentials&scope=read+write",
    b"grant_type=password&username=ada&password=" + SECRET.encode(),
    b"grant_type=refresh_token&refresh_token=twr1_" + b"A" * 90,
    b"token=eyJhbGciOiJIUzI1NiIsImtpZCI6ImsxIiwidHlwIjoiYXQrand0In0.e30.c2ln",
    b'{"grant_type":"client_credentials","scope":"read","x":[[{"y":1e999}]]}',
]
TOKEN = b'{"access_token":"e30.e30.x","expires_in":"12.5","scope":["read"],"data":{"a":"\\u00e9"}}'
BODIES = [TOKEN, gzip.compress(TOKEN, mtime=0), b"access_token=t&scope=read", b"[" * 200]
PATHS = [
    b"/token",
    b"/rewrite",
    b"/introspect",
    b"/revoke",
    b"/rewrite?scope=a&x=%ff",
    b"/x/../token;a",
]
VISIBLE = bytes(range(0x21, 0x7F)) + bytes(range(0x80, 0x100))
CONFIG = service(token={"refresh": {"lifetime": "1s"}, "lifetime": "1s"})
CONFIG["endpoints"].append(
    {"path": "/rewrite", "mode": "rewrite", "request": {"allow_query": True}}
)


def garble(rng, text, alphabet=bytes(range(256))):
    at = rng.randrange(len(text) + 1)
    return (
        text[:at]
        + bytes(rng.choices(alphabet, k=rng.randrange(1, 5)))
        + text[at + rng.randrange(6) :]
    )


def abort(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def request(path, headers, body, method=b"POST"):
    lines = b"".join(b"%s: %s\r\n" % header for header in headers)
    return b"%s %s HTTP/1.1\r\nhost: a\r\n%scontent-length: %d\r\n\r\n%s" % (
        method,
        path,
        lines,
        len(body),
        body,
    )


def bad_request(rng):
    """One part of it is garbled. Every third is sound, and gets a garbled response instead."""
    path, body, method = rng.choice(PATHS), rng.choice(FORMS), b"POST"
    headers = {b"content-type": b"application/json" if body[:1] == b"{" else FORM.encode()}
    headers[b"authorization"] = basic("app", SECRET).encode()
    match rng.randrange(12):
        case 0 | 1 | 2 | 3:
            path, body, headers[b"content-type"] = b"/rewrite", FORMS[0], FORM.encode()
        case 4 | 5:
            name = rng.choice([*headers, b"content-encoding", b"x-odd"])
            headers[name] = garble(rng, headers.get(name, b""), VISIBLE)
        case 6:
            path = garble(rng, path, VISIBLE)
        case 7:
            method, headers[garble(rng, b"x-name", VISIBLE)] = (
                rng.choice([b"POST", b"GET", b"OPTIONS"]),
                b"1",
            )
        case _:
            body = garble(rng, body)
    return request(path, headers.items(), body, method)


class BadUpstream:
    """Garbles a part of each response, and sometimes hangs up in the middle of one."""

    def __init__(self):
        self.port, self.answered = free_port(), 0
        self._rng = random.Random(6)
        self._listener = socket.create_server(("127.0.0.1", self.port), backlog=256)
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=[self._listener.accept()[0]], daemon=True
                ).start()

    def _serve(self, sock):
        rng = self._rng
        with contextlib.suppress(OSError), sock, sock.makefile("rb") as stream:
            while stream.readline():
                headers = dict(
                    line.rstrip().partition(b": ")[::2]
                    for line in iter(lambda: stream.readline() or b"\r\n", b"\r\n")
                )
                stream.read(int(headers.get(b"content-length", 0)))
                while b"transfer-encoding" in headers and (size := stream.readline()) != b"0\r\n":
                    stream.read(int(size or b"0", 16) + 2)
                    if not size:
                        return
                if b"transfer-encoding" in headers:
                    stream.readline()
                body, name = (
                    garble(rng, rng.choice(BODIES)),
                    rng.choice([b"content-type", b"content-encoding", b"etag"]),
                )
                head = b"HTTP/1.1 %d X\r\n%s: %s\r\n" % (
                    rng.choice([200] * 8 + [201, 400]),
                    name,
                    garble(rng, b"deflate", VISIBLE),
                )
                response = head + b"content-length: %d\r\n\r\n%s" % (len(body), body)
                self.answered += 1
                if rng.random() < 0.02:
                    return sock.sendall(response[: rng.randrange(len(response))])
                sock.sendall(response)


def bombard(envoy, rng, count):
    """A request that hangs raises a TimeoutError."""
    outcomes, sock = collections.Counter(), None
    for _ in range(count):
        sock = sock or socket.create_connection(("127.0.0.1", envoy.port), 8)
        data, keeps = bad_request(rng), False
        try:
            if rng.random() < 0.02:
                sock.sendall(data[: rng.randrange(len(data) // 2, len(data) + 1)])
                outcomes["dropped"] += 1
            else:
                sock.sendall(data)
                response = http.client.HTTPResponse(sock)
                response.begin()
                response.read()
                outcomes[response.status] += 1
                keeps = not response.will_close
        except (ConnectionError, http.client.IncompleteRead):
            outcomes["reset"] += 1
        if not keeps:
            abort(sock)
            sock = None
    return outcomes


@pytest.mark.parametrize("kind", [Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)], ids=str)
def test_50000_malformed_exchanges_on_each_kind_of_host_do_no_harm(kind):
    rng = random.Random(7)
    prompt = {"delayed_close_timeout": "0s"}  # or each broken response takes a second to end
    with (
        contextlib.closing(BadUpstream()) as upstream,
        Envoy(CONFIG, kind, clusters={"upstream": upstream.port}, manager=prompt) as envoy,
    ):
        outcomes = bombard(envoy, rng, 10_000)
        warm = envoy.memory
        outcomes += bombard(envoy, rng, 40_000)
        assert envoy.memory - warm < 2  # 50 bytes an exchange
        assert (
            all(outcomes[it] > 500 for it in (200, 400, 401, "dropped"))
            and upstream.answered > 10_000
        ), outcomes
        assert envoy.token(scope="read").json["scope"] == "read"
        eventually(
            lambda: (
                "downstream_rq_active: 0"
                in envoy.admin("/stats?filter=http.test.downstream_rq_active")
            )
        )


def test_a_flood_of_wrong_passwords_gets_429_while_a_known_user_gets_in():
    users = [{"name": "ada", "password": {"hash": argon2.PasswordHasher(2, 19456, 1).hash(SECRET)}}]
    with Envoy(service(users=users)) as envoy:
        assert envoy.token(user="ada").status == 200
        answers = (envoy.token(user="ada", password="wrong") for _ in range(500))
        refused = next(answer for answer in answers if answer.status != 400)
        assert (*refused.error, refused.headers["retry-after"]) == (
            429,
            "temporarily_unavailable",
            "1",
        )
        assert envoy.token(user="ada").status == 200
        eventually(lambda: envoy.token(user="ada", password="wrong").status == 400)


def test_the_most_verbose_log_has_no_secret_password_or_token():
    password, key = "the-users-password", pem("ES256")
    config = service(
        keys=[{"id": "k", "algorithm": "ES256", "key": {"env": "KEY"}}],
        users=[{"name": "ada", "password": password, "roles": ["read"]}],
        store={"type": "etcd", "cluster": "etcd"},
        endpoints=[
            *CONFIG["endpoints"],
            {"path": "/opaque", "mode": "issue", "token": {"format": "opaque"}},
        ],
    )
    secrets = [
        SECRET,
        basic("app", SECRET)[6:],
        password,
        key.splitlines()[1],
        "a-wrong-secret",
        "upstream-token",
    ]
    flags = ["--component-log-level", "wasm:trace"]
    with (
        Etcd() as etcd,
        Envoy(config, env={"KEY": key}, clusters={"etcd": etcd.port}, flags=flags) as envoy,
    ):
        for path in ("/token", "/opaque"):
            login = envoy.token(path, "read", "ada", password).json
            again = envoy.refresh(login["refresh_token"]).json
            secrets += [
                body[field]
                for body in (login, again)
                for field in ("access_token", "refresh_token")
            ]
            assert envoy.is_active(login["access_token"])
            assert envoy.post("/revoke", {"token": again["refresh_token"]}).status == 200
            assert envoy.refresh(again["refresh_token"]).status == 400
        for scope in ("read", "admin", 1):
            envoy.upstream.answer = Answer({"access_token": "upstream-token", "scope": scope})
            envoy.token("/rewrite", "read", "ada", password)
        envoy.token(secret="a-wrong-secret")
        envoy.token(client="a-wrong-secret")
        envoy.token(user=password, password="a-wrong-secret")
        envoy.token(f"/token?client_secret={SECRET}")
        envoy.token(scope=SECRET)
        log = envoy.log
    assert "401 invalid_client" in log and "withheld" in log
    assert [secret for secret in secrets if secret[-20:] in log] == []


def test_the_rate_limiter_in_the_docs_comes_first():
    snippet = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/security.md").read_text(), re.S)[1]
    [limiter] = yaml.safe_load(snippet)["http_filters"]
    limiter["typed_config"]["token_bucket"] |= {
        "max_tokens": 5,
        "tokens_per_fill": 1,
        "fill_interval": "600s",
    }
    with Envoy(CONFIG, before=[limiter]) as envoy:
        assert {envoy.token(secret="wrong").status for _ in range(10)} == {401, 429}
