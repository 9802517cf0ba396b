"""What the settings screen does to a file, and who may ask. tests/ui drives its page."""

import json
import os
import random
import stat

import bcrypt
import jwt
import pytest
import yaml

from harness import SECRET, issuing, pem, private_key, send, service, tokenwright
from harness.screen import screen_for

UNIT, NAME, MISMATCH = "response.expires_in.unit", "response.access_token.name", "scope.on_mismatch"
COMMENTED = """\
# The login service.
---
endpoints:   # two of them
  - path: /token
    mode: rewrite
    scope: {on_mismatch: strict}  # for now
  - {mode: rewrite, path: /other}

response:
    expires_in:
        # RFC 6749
        unit: 'seconds'   # not milliseconds
clients:
- response:
    access_token:
      name: "a # b"  # they insist
  id: süß
- scope:
    on_mismatch: lenient
  id: b
  secret: |
    two
    lines
# The end.
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "tokens.yaml").write_text(COMMENTED)
    return tmp_path / "tokens.yaml"


@pytest.mark.parametrize(
    ("edit", "old", "new"),
    [
        (("", UNIT, "milliseconds"), "'seconds' ", "milliseconds "),
        (("", NAME, "no"), "not milliseconds\n", 'not milliseconds\n    access_token:\n      name: "no"\n'),
        (("", MISMATCH, "lenient"), "    lines\n", "    lines\nscope:\n  on_mismatch: lenient\n"),
        (("endpoints.0", MISMATCH, "lenient"), "{on_mismatch: strict}", "{on_mismatch: lenient}"),
        (("endpoints.0", MISMATCH, None), "scope: {on_mismatch: strict}  # for now", "# for now"),
        (("endpoints.1", NAME, "a: b"), "/other}", '/other, response: {access_token: {name: "a: b"}}}'),
        (("clients.0", NAME, None), 'response:\n    access_token:\n      name: "a # b"  # they', "# they"),
        (("clients.1", MISMATCH, None), "scope:\n    on_mismatch: lenient\n  id: b", "id: b"),
        (("clients.1", UNIT, "seconds"), "    lines\n", "    lines\n  response:\n    expires_in:\n      unit: seconds\n"),
    ],
)  # fmt: skip
def test_only_the_setting_changes_in_commented_yaml(file, edit, old, new):
    with screen_for(file) as screen:
        assert screen.edit(edit).status == 200
    assert COMMENTED.count(old) == 1 and file.read_text() == COMMENTED.replace(old, new)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_the_encoding_line_ends_mode_and_a_link_stay(tmp_path, encoding):
    def saved(unit, more=""):
        text = f'{{\n\t"z": 0,\n\t"response": {{"expires_in": {{"name": "süre", "unit": "{unit}"}}}}{more}\n}}\n'
        text = text.replace('"z": 0', '"endpoints": [{"path": "/t", "mode": "rewrite"}]')
        return text.replace("\n", "\r\n").encode(encoding)

    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.write_bytes(saved("seconds"))
    real.chmod(0o640)
    link.symlink_to(real)
    with screen_for(link) as screen:
        assert screen.edit(("", UNIT, "milliseconds"), ("", MISMATCH, "lenient")).status == 200
    assert real.read_bytes() == saved("milliseconds", ',\n\t"scope": {"on_mismatch": "lenient"}')
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640
    assert sorted(os.listdir(tmp_path)) == ["link.json", "real.json"]


@pytest.mark.parametrize("style", ["json", "indented", "yaml", "flow"])
def test_any_edits_mean_what_was_asked_and_undoing_them_restores_the_file(tmp_path, style):
    config, rng = service(), random.Random(13)
    text = {
        "json": json.dumps(config),
        "indented": json.dumps(config, indent=3),
        "yaml": yaml.safe_dump(config),
        "flow": yaml.safe_dump(config, default_flow_style=True),
    }[style]
    file = tmp_path / ("c.json" if style in ("json", "indented") else "c.yaml")
    file.write_text(text)
    values = {
        NAME: ["t", 'é"\\ #', "1"],
        UNIT: ["seconds"],
        MISMATCH: ["lenient"],
        "response.scope.include": [False, True],
    }
    layers = {
        "": lambda it: it,
        "endpoints.0": lambda it: it["endpoints"][0],
        "clients.0": lambda it: it["clients"][0],
    }
    with screen_for(file) as screen:
        for _ in range(15):
            places = rng.sample([(layer, key) for layer in layers for key in values], 5)
            edits = [(layer, key, rng.choice(values[key])) for layer, key in places]
            assert screen.edit(*edits).status == 200
            for layer, key, value in edits:
                node = layers[layer](yaml.safe_load(file.read_text()))
                for step in key.split("."):
                    node = node[step]
                assert node == value
            rng.shuffle(places)
            assert screen.edit(*((layer, key, None) for layer, key in places)).status == 200
            assert file.read_text() == text


def test_an_alias_is_edited_apart_and_its_anchor_is_not(tmp_path):
    file = tmp_path / "c.yaml"
    file.write_text(text := "endpoints: [{path: /t, mode: rewrite}]\nclients:\n- id: a\n  scope: &s {on_mismatch: lenient}\n- id: b\n  scope: *s\n")  # fmt: skip
    with screen_for(file) as screen:
        assert "anchors" in screen.edit(("clients.0", MISMATCH, "strict")).json["error"]
        assert file.read_text() == text
        assert screen.edit(("clients.1", MISMATCH, "strict")).status == 200
    assert file.read_text() == text.replace("*s", "{on_mismatch: strict}")


def test_nothing_is_written_over_a_concurrent_edit_a_read_only_file_or_with_an_error(file):
    edit = ("", UNIT, "milliseconds")
    with screen_for(file) as screen:
        revision = screen.call("state").json["revision"]
        file.write_text(theirs := COMMENTED + "# mine\n")
        assert screen.edit(edit, revision=revision).status == 409
        assert "collides" in screen.edit(("", NAME, "scope")).json["error"]
        for other in [
            ("clients.0", "secret", "x"),
            ("keys.0", NAME, "x"),
            ("", NAME, {"a": 1}),
            ("clients.9", NAME, "x"),
        ]:
            assert screen.edit(other).status == 400
        file.chmod(0o444)
        assert "read-only" in screen.edit(edit).json["error"]
    assert file.read_text() == theirs


def test_only_the_screens_own_page_is_served(file):
    with screen_for(file) as screen:
        own = {"host": screen.host}
        page = send(screen.port, "GET", screen.path, own.items())
        assert (
            page.status == 200 and "default-src 'none'" in page.headers["content-security-policy"]
        )
        assert "unsafe" not in page.headers["content-security-policy"]
        assert screen.call("state", {"origin": f"http://{screen.host}"}).status == 200
        for path in ["/", "/state", "//", screen.path[:-2] + "/", screen.path.upper()]:
            assert send(screen.port, "GET", path, own.items()).status == 403
        for foreign in [
            {"origin": "https://evil.example"},
            {"origin": "null"},
            {"origin": "http://127.0.0.1:1"},
            {"host": f"evil.example:{screen.port}"},
        ]:
            assert screen.edit(("", UNIT, "milliseconds"), headers=foreign).status == 403
        assert (
            screen.edit(("", UNIT, "milliseconds"), headers={"content-type": "text/plain"}).status
            == 400
        )
    assert file.read_text() == COMMENTED
    assert "loopback" in tokenwright("ui", file, "--listen", "0.0.0.0:0", status=2).stderr


def test_no_secret_key_or_hash_is_in_any_answer(tmp_path):

    hashed = bcrypt.hashpw(b"x", bcrypt.gensalt(4)).decode()
    jwk = jwt.get_algorithm_by_name("EdDSA").to_jwk(private_key("EdDSA"), as_dict=True)
    config = issuing(
        keys=[{"id": "a", "algorithm": "ES256", "key": pem("ES256")}, {"id": "b", "algorithm": "EdDSA", "key": jwk}],
        users=[{"name": "ada", "password": {"hash": hashed}}, {"name": "bob", "password": "bobs-password"}],
        policies={"claims": {"clients": [{"id": "p", "secret": [{"sha256": "ab" * 32}, {"env": "NAMED"}]}]}},
        store={"type": "etcd", "cluster": "etcd", "username": "u", "password": "etcds-password"},
    )  # fmt: skip
    (file := tmp_path / "c.json").write_text(json.dumps(config))
    question = {"endpoint": 0, "client": "app", "user": "ada", "scope": "", "upstream": ""}
    with screen_for(file) as screen:
        edit = ("", NAME, "t")
        answers = [screen.call("state"), screen.edit(edit, name="view", question=question)]
        for target in ["envoy", "envoyfilter", "wasmplugin", "trafficextension", "envoy-gateway"]:
            answers.append(screen.edit(edit, name="manifest", target=target))
            assert "NAMED" in answers[-1].json["text"] and answers[-1].json["has_hidden"]
        answers.append(screen.edit(edit))
    assert {it.status for it in answers} == {200}
    said = b"".join(it.body for it in answers).decode()
    secrets = [
        SECRET,
        pem("ES256").splitlines()[1][:30],
        jwk["d"],
        hashed[-20:],
        "ab" * 32,
        "s-password",
    ]
    assert [secret for secret in secrets if secret in said] == []
