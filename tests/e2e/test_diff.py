"""`tokenwright diff`: who would get another answer."""

import copy
import json

import pytest

from harness import SECRET, issuing, tokenwright

OLD = issuing(
    response={"expires_in": {"unit": "milliseconds"}},
    clients=[
        {"id": "app", "secret": SECRET, "roles": ["read", "write"]},
        {"id": "moved", "secret": SECRET, "roles": ["read"], "response": {"expires_in": {"unit": "seconds"}}},
        {"id": "bare", "secret": SECRET, "token": {"refresh": True}},
        {"id": "off", "secret": SECRET, "enabled": False},
        {"id": "api", "secret": SECRET, "grants": []},
    ],
)  # fmt: skip


@pytest.fixture
def diff(tmp_path):
    def run(changes, *flags, old=OLD, status=0):
        new = copy.deepcopy(old)
        for path, value in changes.items():
            *steps, last = (int(it) if it.isdigit() else it for it in path.split("."))
            node = new
            for step in steps:
                node = node[step] if isinstance(step, int) else node.setdefault(step, {})
            node[last] = value
        (tmp_path / "new.json").write_text(json.dumps(new))
        return tokenwright(
            "diff", "-", tmp_path / "new.json", *flags, config=old, status=status
        ).stdout

    return run


@pytest.mark.parametrize(
    ("changes", "affected"),
    [
        ({"response.expires_in.unit": "seconds"}, {"app", "bare"}),
        ({"response.refresh_token.name": "again"}, {"bare"}),
        ({"response.scope.include": False}, {"app", "moved", "bare"}),
        ({"scope.reject_without_roles": True}, {"bare"}),
        ({"scope.on_mismatch": "lenient"}, {"app", "moved"}),
        ({"scope.when_not_requested": "all"}, {"app", "moved", "bare"}),
        ({"token.lifetime": "1m"}, {"app", "moved", "bare"}),
        ({"clients.0.roles": ["read"]}, {"app"}),
        ({"clients.3.enabled": True}, {"off"}),
        ({"clients.1.id": "renamed"}, {"moved", "renamed"}),
        ({"scope.on_mismatch": "Strict", "token.lifetime": "60m", "response.drop": ["x"]}, set()),
        ({"clients.3.roles": ["read"], "response.scope.include": True}, set()),
    ],
)
def test_only_those_whom_a_change_reaches_are_listed(diff, changes, affected):
    groups = json.loads(diff(changes, "--json", "--exit-code", status=3 if affected else 0))[
        "affected"
    ]
    assert {client for group in groups for client in group["clients"]} == affected


def test_the_text_says_who_and_how_and_shows_no_secret(diff):
    assert diff({}) == "Nobody would get another answer.\n"
    assert diff({"response.expires_in.unit": "seconds", "clients.1.secret": "another-secret"}) == (
        '/token: client "app", client "bare"\n  expires_in unit: milliseconds -> seconds\n'
        '/token: client "moved"\n  secret: (hidden) -> (changed)\n'
    )
    assert "keys: (hidden) -> (changed)" in diff({"keys.0.key": "k" * 40})
    assert "the endpoint: served -> absent" in diff({"endpoints.0.path": "/moved"})


def test_users_and_unlisted_clients_count_too(diff):
    old = {
        "users": [{"name": "ada", "roles": ["a"]}],
        "endpoints": [{"path": "/t", "mode": "rewrite"}],
    }
    assert diff({"users.0.roles": ["b"]}, old=old) == '/t: user "ada"\n  roles: "a" -> "b"\n'
    assert diff({"scope.on_mismatch": "lenient"}, old=old) == (
        "/t: unlisted clients\n  a user who names a scope outside the roles: refused -> the part within the roles\n"
    )
    assert "upstream.accepts_scope: none -> false" in diff(
        {"endpoints.0.upstream.accepts_scope": False}, old=old
    )


def test_a_bad_file_or_call_is_not_a_difference(diff):
    diff({"scope.on_mismatch": "x"}, "--exit-code", status=1)
    tokenwright("diff", "-", "-", config=OLD, status=2)
