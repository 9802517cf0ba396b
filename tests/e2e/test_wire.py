"""What real servers and clients do with statuses, headers and framing, and the limits on it.

tests/core has the cases that a body alone decides.
"""

import dataclasses
import gzip
import json
import random
import re

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from harness import FORM, SECRET, WIRES, Answer, Envoy, Wire, basic, issuing, pem

GRANT = "grant_type=client_credentials"
HEADERS = [("content-type", FORM), ("authorization", basic("app", SECRET))]
BRIEF = {"body_timeout": "100ms"}
CONFIG = issuing(
    response={"expires_in": {"unit": "seconds"}},
    endpoints=[
        {"path": "/token", "mode": "issue"},
        {"path": "/o/token", "mode": "rewrite"},
        {"path": "/brief/request", "mode": "rewrite", "request": BRIEF},
        {"path": "/brief/response", "mode": "rewrite", "upstream": BRIEF},
        {
            "path": "/nested",
            "mode": "rewrite",
            "upstream": {"fields": {"access_token": "/data/token"}, "scope_separator": ","},
        },
    ],
)
TOKEN = b'{"access_token":"tok-1","expires_in":"1200"}'
CLEAN = b'{"access_token":"tok-1","expires_in":1200,"token_type":"Bearer"}'


@pytest.fixture(scope="module")
def envoy(host):
    with Envoy(CONFIG, host) as envoy:
        yield envoy


def test_any_way_of_sending_a_success_gives_the_same_response(gateway):
    for answer in [
        Answer(TOKEN, 201),
        Answer(TOKEN, headers={}),
        Answer(
            TOKEN,
            headers={
                "content-type": "text/html",
                "cache-control": "public",
                "etag": '"1"',
                "x-odd": b"\xff",
            },
        ),
        Answer(b"access_token=tok-1&expires_in=1200", headers={"content-type": FORM}),
        Answer(gzip.compress(TOKEN), headers={"content-encoding": "gzip"}),
    ]:
        gateway.upstream.answer = answer
        response = gateway.token("/o/token", headers={"accept-encoding": "gzip, br"})
        assert (response.status, response.body) == (200, CLEAN)
        assert (response.headers["content-type"], response.headers["cache-control"]) == (
            "application/json",
            "no-store",
        )
        assert not {"content-encoding", "etag"} & set(response.headers)
        assert gateway.upstream.requests[-1].headers["accept-encoding"] == "identity"


def test_a_dialect(gateway):
    gateway.upstream.answer = Answer({"data": {"token": "tok-1"}, "scope": "read,write"})
    assert gateway.token("/nested", "read write").json == {
        "access_token": "tok-1",
        "scope": "read write",
        "token_type": "Bearer",
    }


def test_an_error_sent_as_200_and_a_redirect(gateway):
    gateway.upstream.answer = Answer({"error": "invalid_grant"})
    response = gateway.token("/o/token")
    assert (response.status, response.json) == (
        400 if gateway.host.holds else 200,
        {"error": "invalid_grant"},
    )
    gateway.upstream.answer = Answer(status=307, headers={"location": "/elsewhere"})
    assert gateway.token("/o/token").headers["location"] == "/elsewhere"


@pytest.mark.parametrize("path", ["/token", "/o/token"])
def test_each_way_around_the_policy_is_checked_or_refused(gateway, path):
    admin = f"{GRANT}&scope=admin".encode()
    spellings = [path.upper(), f"/{path}/", f"/x/..{path}", f"{path};v=1", path.replace("t", "%74")]
    for spelt in spellings:
        assert gateway.send("POST", spelt, HEADERS, admin).error == (400, "invalid_scope"), spelt
    preflight = [
        *HEADERS,
        ("origin", "https://a.example"),
        ("access-control-request-method", "POST"),
    ]
    for method in ["GET", "PUT", "PATCH", "DELETE", "OPTIONS"]:
        assert gateway.send(method, path, preflight, admin).status == 405, method

    for target, headers, body, reason in [
        (f"{path}?scope=admin", HEADERS, GRANT, "scope is in the URL"),
        (path, HEADERS, f"{GRANT}&scope=read&scope=admin", "scope is repeated"),
        (path, HEADERS, f"{GRANT}&Scope=admin", "resembles scope"),
        (
            path,
            [*HEADERS, ("authorization", basic("root", SECRET))],
            GRANT,
            "authorization header is repeated",
        ),
        (
            path,
            [*HEADERS, ("content-type", "application/json")],
            GRANT,
            "content-type header is repeated",
        ),
        (path, [*HEADERS, ("content-encoding", "gzip")], GRANT, "uncompressed"),
        (
            path,
            HEADERS,
            '{"scope": "admin", "x": "&grant_type=client_credentials&"}',
            "the body is JSON",
        ),
        (
            path,
            [("content-type", "multipart/form-data; boundary=x")],
            "--x--",
            "multipart/form-data",
        ),
    ]:
        response = gateway.send("POST", target, headers, body.encode())
        assert (
            response.error == (400, "invalid_request")
            and reason in response.json["error_description"]
        ), reason
    assert not gateway.upstream.requests


def test_what_goes_upstream_has_one_reading(gateway):
    headers = {"authorization": basic("%61pp", SECRET), "content-type": f"{FORM}; charset=ibm037"}
    assert (
        gateway.post("/o/token?x=1;scope=admin", f"{GRANT}&y=2;scope=admin", headers=headers).status
        == 200
    )
    in_json = json.dumps({"grant_type": "client_credentials", "scope": "read"}).encode()
    assert (
        gateway.send(
            "POST", "/o/token", [("content-type", "application/json"), HEADERS[1]], in_json
        ).json["scope"]
        == "read"
    )
    odd, converted = gateway.upstream.requests
    assert (odd.target, odd.body) == (
        "/o/token?x=1%3Bscope%3Dadmin",
        f"{GRANT}&y=2%3Bscope%3Dadmin".encode(),
    )
    assert (odd.headers["authorization"], odd.headers["content-type"]) == (
        basic("app", SECRET),
        f"{FORM}; charset=UTF-8",
    )
    assert (converted.headers["content-type"], converted.body) == (
        FORM,
        f"{GRANT}&scope=read".encode(),
    )


@pytest.mark.parametrize("path", ["/token", "/o/token"])
def test_an_empty_body_in_any_framing_is_a_bad_request(gateway, path):
    for changes in [{}, {"streamed": True}, {"trailers": True}]:
        wire = dataclasses.replace(gateway.wire, **changes)
        assert gateway.send("POST", path, HEADERS, b"", wire).error == (400, "invalid_request")


def test_a_request_past_a_limit_is_refused_without_waiting_for_the_rest(gateway):
    padded = f"{GRANT}&x=".ljust(64 * 1024, "x").encode()
    assert gateway.send("POST", "/o/token", HEADERS, padded).status == 200
    assert gateway.send("POST", "/o/token", HEADERS, padded + b"x", unfinished=True).error == (
        413,
        "invalid_request",
    )
    assert gateway.send("POST", "/brief/request", HEADERS, b"grant_", unfinished=True).error == (
        408,
        "invalid_request",
    )
    assert len(gateway.upstream.requests) == 1


def test_a_response_past_a_limit_is_withheld(gateway):
    late_status = 502 if gateway.host.holds else 200
    large = TOKEN + b" " * 256 * 1024
    for answer, status in [
        (Answer(large), 502),
        (Answer([large[:100_000], large[100_000:], b" ", TOKEN]), late_status),
        (Answer(gzip.compress(large), headers={"content-encoding": "gzip"}), late_status),
        (Answer(TOKEN, headers={"content-encoding": "br"}), 502),
    ]:
        gateway.upstream.answer = answer
        assert gateway.token("/o/token").error == (status, "server_error")


def test_a_response_that_stalls_or_is_only_trailers_does_not_hang(gateway):
    for answer in [Answer([TOKEN[:30], TOKEN[30:]], pause=1), Answer([], trailers=True)]:
        gateway.upstream.answer = answer
        if gateway.host.holds:
            assert gateway.token("/brief/response").error == (502, "server_error")
        else:
            with pytest.raises(Exception, match="reset|IncompleteRead|closed"):
                gateway.token("/brief/response")


def test_any_split_of_a_body_gives_the_same_result(envoy):
    rng = random.Random(5)

    def split(body):
        cuts = sorted(rng.sample(range(1, len(body)), rng.randrange(8)))
        return [body[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    form = f"{GRANT}&scope=read%20write&x=%C3%A9".encode()
    body = (
        '{"access_token":"tok-1","é":"\\u00e9","token_type":"Bearer","scope":"read write"}'.encode()
    )
    for _ in range(40):
        envoy.upstream.reset()
        envoy.upstream.answer = Answer(split(body), trailers=rng.random() < 0.5, pause=0.001)
        wire = Wire(rng.random() < 0.5, 0.001, rng.random() < 0.5, rng.random() < 0.5)
        route = ("x-route", rng.choice(["upstream", "http2"]))
        assert envoy.send("POST", "/o/token", [*HEADERS, route], split(form), wire).body == body
        assert envoy.upstream.requests[0].body == form


def test_a_connection_that_is_being_drained_still_gets_its_answer():
    last_request = {"common_http_protocol_options": {"max_requests_per_connection": 1}}
    with Envoy(CONFIG, manager=last_request) as envoy:
        for wire in WIRES:
            for path in ("/token", "/o/token"):
                assert envoy.token(path, "read", wire=wire).json["scope"] == "read"


def test_a_key_is_the_same_however_its_pem_was_saved():
    traditional = serialization.PrivateFormat.TraditionalOpenSSL  # PKCS#1, and SEC1
    parameters = "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n"
    keys = [("ES256", parameters + pem("ES256", traditional))]
    for algorithm in ("RS256", "ES256", "EdDSA"):
        clean = pem(algorithm)
        forms = [
            clean,
            "\ufeff" + clean.strip(),
            *(clean.replace("\n", end) for end in ("\r\n", "\\n", "\\r\\n", " ", "\n  ")),
        ]
        forms += [pem(algorithm, traditional)] if algorithm != "EdDSA" else []
        keys += [(algorithm, form) for form in forms]

    def config(keys):
        listed = [
            {"id": str(index), "algorithm": name, "key": key}
            for index, (name, key) in enumerate(keys)
        ]
        return issuing(keys=listed, endpoints=[{"path": "/jwks", "mode": "jwks"}])

    with Envoy(config(keys)) as envoy:
        published = envoy.send("GET", "/jwks").json["keys"]
    assert (
        len(published) == len(keys) and len({key.get("n", key.get("x")) for key in published}) == 3
    )

    small = rsa.generate_private_key(65537, 1024)
    encoding, locked = serialization.Encoding.PEM, serialization.BestAvailableEncryption(b"x")
    bad = {
        "1024 bits is too weak": (
            "RS256",
            small.private_bytes(encoding, traditional, serialization.NoEncryption()).decode(),
        ),
        "encrypted": ("RS256", small.private_bytes(encoding, traditional, locked).decode()),
        "a public key": (
            "RS256",
            small.public_key().public_bytes(encoding, serialization.PublicFormat.PKCS1).decode(),
        ),
        "needs a P-256 key": ("ES256", pem("ES384", traditional)),
        "needs a P-384 key": ("ES384", pem("ES256", traditional)),
        "needs an RSA key": ("RS256", pem("EdDSA")),
        "cut short": ("ES256", pem("ES256")[:100]),
    }
    with pytest.raises(RuntimeError) as refusal, Envoy(config(bad.values())):
        pass
    for index, cause in enumerate(bad):
        assert re.search(rf"keys\[{index}\]\.key: .*{cause}", str(refusal.value)), cause
