"""The matcher that `render` puts before the filter."""

import json
import random

import pytest

from harness import (
    FORM,
    SECRET,
    Answer,
    Envoy,
    Host,
    Wire,
    basic,
    composite_filter,
    eventually,
    free_port,
    issuing,
    plugin_in,
    rendered_filter,
    rendered_manager,
    send,
)
from harness.envoy import AUDIT_LOG, with_filters

PATHS = [
    "/oauth/token",
    "/realms/*/keys",
    "/legacy/s",
    "/orders/**",
    *(f"/tenant{n}x/t" for n in range(150)),
]
MODES = ["issue", "jwks", "rewrite", "guard", *["issue"] * 150]
CONFIG = issuing(
    endpoints=[{"path": path, "mode": mode} for path, mode in zip(PATHS, MODES, strict=True)]
)
REDIRECTS = {"internal_redirect_policy": {"redirect_response_codes": [307]}}


@pytest.fixture(scope="module", params=[Host("ENVOY"), Host("OLDEST_ENVOY")], ids=str)
def envoy(request):
    """Each of its `ports` has one way to keep other traffic out, and `unmatched` has none."""

    def front(plain):
        routed = rendered_manager(CONFIG)
        for route in routed["route_config"]["virtual_hosts"][0]["routes"]:
            route["route"] |= REDIRECTS | {"cluster": "upstream"}
        return [
            with_filters(
                plain,
                ports["routes"],
                routed["http_filters"][:1],
                route_config=routed["route_config"],
            ),
            with_filters(plain, ports["unmatched"], [rendered_filter(CONFIG, "--all-traffic")]),
        ]

    ports = {"routes": free_port(), "unmatched": free_port()}
    options = {
        "filters": [composite_filter(CONFIG)],
        "front": front,
        "route": REDIRECTS,
        "manager": {"access_log": [AUDIT_LOG]},
    }
    with Envoy(None, request.param, **options) as envoy:
        envoy.ports = ports | {"composite": envoy.port}
        yield envoy


def spelling(rng):
    def letter(it):
        odd = {
            "k": "\u212a",
            "s": "\u017f",
            "/": rng.choice(["//", "\\", "/./", "/x/../", "%2F", "/;a/"]),
        }
        choices = [
            it.upper(),
            f"%{ord(it):02x}",
            f"%25{ord(it):02X}",
            odd.get(it, it),
            odd.get(it, it),
            "",
        ]
        return rng.choice(choices) if rng.random() < chance else it

    chance = rng.choice([0, 0.03, 0.1])
    path = (
        rng.choice([*PATHS[:4] * 2, rng.choice(PATHS), "/other/page"])
        .replace("**", "7")
        .replace("*", "r")
    )
    start = rng.choice(["", "", "", "//host", "/" + "a" * 9000 + "/.."])
    end = rng.choice(["", "", "/", ".json", ";v=1", ".", "?a=%ff", "?" + "q" * 9000, "%00"])
    return (start + "/" + "".join(map(letter, path[1:])) + end).encode() + rng.choice(
        [b""] * 9 + [b"/\xff/.."]
    )


def test_every_spelling_has_the_same_outcome_with_the_matcher_and_without(envoy):
    rng, outcomes = random.Random(16), set()
    headers = [("content-type", FORM), ("authorization", basic("app", SECRET))]
    envoy.upstream.answer = Answer({"access_token": "theirs", "expires_in": 1})

    def outcome(port, path, wire):
        try:
            response = send(port, "POST", path, headers, b"grant_type=client_credentials", wire)
        except ConnectionResetError:
            return "reset"
        is_issued = b"X-IssuedAt" in response.body
        return response.status, "issued" if is_issued else response.body

    for _ in range(400):
        path, wire = spelling(rng), Wire(http2=rng.random() < 0.3)
        each = {name: outcome(port, path, wire) for name, port in envoy.ports.items()}
        assert len(set(each.values())) == 1, (path, each)
        outcomes.add(each["unmatched"])
    assert {200, 401, 405} <= {it[0] for it in outcomes} and len(outcomes) >= 5


@pytest.mark.parametrize("way", ["composite", "routes"])
def test_other_traffic_stays_out_of_the_vm_and_the_rest_works_as_before(envoy, way, monkeypatch):
    def log_level(level):
        assert send(admin, "POST", f"/logging?wasm={level}").status == 200

    envoy.upstream.reset()
    envoy.settle()
    admin, issued, start = envoy.port + 1, envoy.counter("oauth_token.issued"), len(envoy.log)
    monkeypatch.setattr(envoy, "port", envoy.ports[way])
    log_level("trace")
    for path in ("/", "/api/items/7?q=a%20b", "/" + "long/" * 2000):
        assert envoy.send("GET", path).status == 200
    assert envoy.token("/oauth/token", "write").status == 200
    eventually(lambda: "[host->vm] proxy_on_response_headers(" in envoy.log[start:])
    log_level("info")
    assert envoy.log[start:].count("[host->vm] proxy_on_request_headers(") == 1
    stat = send(admin, "GET", "/stats?filter=oauth_token.issued").body
    assert int(stat.split()[-1]) == issued + 1
    eventually(lambda: '"granted_scope":"write","outcome":"issued"' in envoy.log)

    # A 502 shows that headers are held, even behind a redirect to a path that no word matches.
    wide, away = (
        Answer({"access_token": "t", "scope": "admin"}),
        Answer(b"", 307, {"location": "http://auth.example.com/away"}),
    )
    envoy.upstream.answer = lambda seen: wide if seen.target == "/away" else away
    assert envoy.token("/legacy/s", "read").error == (502, "server_error")


def test_a_path_without_a_word_gets_no_matcher():
    for path in ("/**", "/*"):
        config = issuing(endpoints=[{"path": path, "mode": "guard"}])
        assert rendered_manager(config) == rendered_manager(config, "--all-traffic")


def test_an_endpoint_that_was_added_behind_the_matchers_back_is_refused():
    stale = rendered_filter(issuing())
    plugin_in(stale)["configuration"]["value"] = json.dumps(
        issuing(endpoints=[{"path": "/api/**", "mode": "guard"}])
    )
    with (
        pytest.raises(RuntimeError, match=r"would keep /api/\*\* from it"),
        Envoy(None, filters=[stale]),
    ):
        pass
