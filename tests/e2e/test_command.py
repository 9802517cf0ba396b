"""The command-line tool by itself."""

import hashlib
import json
import os
import pty
import re
import stat

import argon2
import bcrypt
import jsonschema
import pytest
import yaml
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from harness import ROOT, SECRET, issuing, service, tokenwright

CONFIG = issuing(
    response={"expires_in": {"unit": "seconds", "name": "süre"}, "add": {"on": "no", "n": 10}}
)
ASK = ["--path", "/token", "--client", "app"]


@pytest.mark.parametrize("mode", ["issue", "rewrite"])
def test_init_writes_a_configuration_without_warnings_and_overwrites_nothing(tmp_path, mode):
    tokenwright("init", "--mode", mode, tmp_path)
    assert tokenwright("check", tmp_path / "tokenwright.json").stderr == ""
    starter = json.loads((tmp_path / "tokenwright.json").read_text())
    jsonschema.validate(starter, json.loads((tmp_path / starter["$schema"]).read_text()))

    (tmp_path / "tokenwright.json").unlink()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "exists" in tokenwright("init", "--mode", mode, tmp_path, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_inits_secrets_are_fresh_private_and_readable_with_their_quotes_on(tmp_path):
    files = [tmp_path / name / "secrets.env" for name in "ab"]
    for file in files:
        tokenwright("init", file.parent)
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
    first, second = (
        dict(line.split("=", 1) for line in file.read_text().splitlines()) for file in files
    )
    assert not set(first.values()) & set(second.values())
    tokenwright("check", "--strict", tmp_path / "a/tokenwright.json", env=first)


def test_check_lists_unset_variables_and_fails_on_them_only_if_strict():
    config = CONFIG | {"clients": [{"id": "app", "secret": [{"env": "NEW"}, {"env": "OLD"}]}]}
    assert "not checked: NEW\n" in tokenwright("check", "-", config=config, env={"OLD": "x"}).stdout
    assert (
        "clients[0].secret[0].env"
        in tokenwright("check", "--strict", "-", config=config, status=1).stderr
    )


def test_check_gives_every_error_and_the_warnings():
    lines = tokenwright(
        "check", "-", config=issuing(isuer=1, token={"lifetime": 60}), status=1
    ).stderr.splitlines()
    assert [line.split(": ")[:2] for line in lines[:3]] == [
        ["error", "isuer"], ["error", "token.lifetime"], ["warning", "response.expires_in.unit"],
    ]  # fmt: skip


@pytest.mark.parametrize(
    "arguments",
    [[], ["check"], ["check", "/no/such/file"], ["render", "helm", "-"], ["keygen", "-a", "none"], ["hash"],
     ["explain", "-", "--path", "/other", "--client", "app"], ["render", "envoy", "-", "--upstream", "a/b"],
     ["render", "wasmplugin", "-", "--name", "it's"]],
    ids=" ".join,
)  # fmt: skip
def test_a_bad_call_exits_with_2_and_prints_no_result(arguments):
    done = tokenwright(*arguments, config=CONFIG if "-" in arguments else None, status=2)
    assert done.stderr and not done.stdout


@pytest.mark.parametrize(
    "command", ["init", "check", "explain", "keygen", "hash", "render", "schema"]
)
def test_help_has_an_example(command):
    assert re.search(rf"Examples?:\n.*tokenwright {command}", tokenwright(command, "--help").stdout)


TEXTS = {
    "json": json.dumps(CONFIG, indent="\t", ensure_ascii=False).replace(": 10", ": 10.0"),
    "yaml": "# a comment\n---\n" + yaml.safe_dump(CONFIG, allow_unicode=True).replace("'", ""),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, kind):
    expected = tokenwright("render", "envoy", "-", config=CONFIG).stdout
    for encoding in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]:
        for newline in ["\n", "\r\n", "\r"]:
            data = TEXTS[kind].replace("\n", newline).encode(encoding)
            (file := tmp_path / f"config.{kind.upper()}").write_bytes(data)
            assert tokenwright("render", "envoy", file).stdout == expected, (encoding, newline)
            assert tokenwright("render", "envoy", "-", config=data).stdout == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TEXTS["json"].encode("cp1252"), "code page"),
        (TEXTS["yaml"].encode("utf-32"), "UTF-32"),
        (TEXTS["json"].encode("utf-16")[:-1], "damaged UTF-16"),
        (b"", "empty"),
        (b'{"endpoints": [] // none\n}', "not valid JSON.*line 1"),
        (f"secret: {SECRET}\nsecret: b\n".encode(), "duplicate"),
        (f"a:\n\tsecret: {SECRET}\n".encode(), "not valid YAML.*line 2"),
        ("a:\xa01\nb: 2\n".encode(), "non-breaking space"),
        (b"a: 1\n---\nb: 2\n", "multiple"),
        (b"endpoints: [{path: /a, mode: rewrite, enforce_scope: no}]", "write true or false"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_file_that_cannot_be_read_names_the_cause(data, cause):
    message = tokenwright("check", "-", config=data, status=1).stderr
    assert re.search(cause, message) and SECRET not in message


def test_explain_names_each_settings_layer_and_needs_no_secret():
    config = service(
        keys=[{"id": "k", "algorithm": "ES256", "key": {"env": "UNSET"}}],
        scope={"on_mismatch": "lenient"},
        policies={"p": {"token": {"lifetime": "5m"}, "clients": [
            {"id": "app", "secret": {"env": "UNSET"}, "allowed_ips": ["192.0.2.1"], "response": {"expires_in": {"unit": "seconds"}}},
        ]}},
        endpoints=[{"path": "/token", "mode": "issue", "policy": "p", "response": {"issued_at": {"include": False}}}],
    )  # fmt: skip
    ask = ["explain", "-", *ASK, "--user", "ada", "--scope", "read admin"]
    output = tokenwright(*ask, config=config).stdout
    for row in ["expires_in.unit seconds client", "token.lifetime 5m policy", "issued_at.include false endpoint",
                "on_mismatch lenient top level", "token.format jwt default", 'granted "read" because some is outside']:  # fmt: skip
        assert row in " ".join(output.split())
    body = json.loads(output.splitlines()[-1])
    assert (body["access_token"], body["refresh_token"], body["expires_in"]) == (
        "<access token>",
        "<refresh token>",
        300,
    )
    assert "Response 401" in tokenwright(*ask, "--ip", "192.0.2.2", config=config).stdout


def test_explain_previews_a_rewrite(tmp_path):
    config = CONFIG | {"endpoints": [{"path": "/token", "mode": "rewrite"}]}
    (saved := tmp_path / "response.json").write_text(
        '{"access_token": "t", "expires_in": "60", "scope": "read"}', "utf-16"
    )
    ask = ["explain", "-", *ASK, "--upstream-response", saved]
    assert tokenwright(*ask, "--scope", "read", config=config).stdout.endswith(
        'Response 200\n{"access_token":"t","süre":60,"scope":"read","token_type":"Bearer","n":10,"on":"no"}\n'
    )
    assert "Response 502" in tokenwright(*ask, config=config).stdout


@pytest.mark.parametrize(
    "algorithm", ["HS256", "HS384", "HS512", "RS256", "ES256", "ES384", "ES512", "EdDSA"]
)
def test_keygen_makes_a_key_that_the_filter_takes(algorithm, tmp_path):
    key = tokenwright("keygen", "--algorithm", algorithm).stdout
    config = CONFIG | {"keys": [{"id": "k", "algorithm": algorithm, "key": {"env": "KEY"}}]}
    tokenwright("check", "--strict", "-", config=config, env={"KEY": key})
    assert algorithm.startswith("HS") or load_pem_private_key(key.encode(), None)
    tokenwright("keygen", "-a", algorithm, "--out", file := tmp_path / "key")
    assert file.read_text() != key and stat.S_IMODE(file.stat().st_mode) == 0o600
    tokenwright("keygen", "--out", file, status=2)


def test_hash_reads_standard_input():
    def hashed(*flags):
        return tokenwright("hash", *flags, config=" pässword\r\n".encode()).stdout.strip()

    assert argon2.PasswordHasher().verify(hashed(), " pässword")
    assert bcrypt.checkpw(" pässword".encode(), hashed("-a", "bcrypt").encode())
    assert hashed("-a", "sha256") == hashlib.sha256(" pässword".encode()).hexdigest()
    tokenwright(
        "check", "-", config=CONFIG | {"users": [{"name": "ada", "password": {"hash": hashed()}}]}
    )


def test_hash_prompts_twice_on_a_terminal():
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(ROOT / "dist/tokenwright", ["tokenwright", "hash", "-a", "sha256"])
    shown = b""
    for awaited in [b"Secret: ", b"Again: ", hashlib.sha256(b"typed").hexdigest().encode()]:
        while awaited not in shown:
            shown += os.read(terminal, 1000)
        if awaited.endswith(b": "):
            os.write(terminal, b"typed\n")
    assert os.waitpid(pid, 0)[1] == 0


def test_the_schema_describes_every_key_and_catches_mistakes():
    schema = json.loads(tokenwright("schema").stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    assert schema["properties"]["endpoints"]["items"]["properties"]["path"][
        "description"
    ].startswith("The path.")
    assert validator.is_valid(service())
    for mistake in [
        {"isuer": "x"},
        {"scope": {"on_mismatch": "loose"}},
        {"clients": [{}]},
        {"store": {"capacity": 0}},
    ]:
        assert not validator.is_valid(service(**mistake)), mistake


def test_large_yaml_loads_and_what_is_too_large_or_unquoted_says_so():
    head = "endpoints: [{path: /t, mode: rewrite}]\nclients:\n- &first {id: c, roles: [a, b, c]}\n"
    many = "".join(f"- id: c{n}\n  secret: s{n}\n  roles: [a, b, c]\n" for n in range(30_000))
    merged = "".join(f"- {{<<: *first, id: m{n}}}\n" for n in range(15_000))
    tokenwright("check", "-", config=(head + many + merged).encode())
    laughs = "a0: &a0 [x, x]\n" + "".join(
        f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)
    )
    for text, cause in [
        (f"{head}- id: {'9' * 38}", r"clients\[1\]\.id: .*quote it"),
        (f"{head}- id: 123e4567", "line 4.*quote it"),
        (laughs, "too large once it is expanded"),
        (head + "#" * 2**25, "over the limit of 32 MiB"),
    ]:
        assert re.search(cause, tokenwright("check", "-", config=text.encode(), status=1).stderr)
