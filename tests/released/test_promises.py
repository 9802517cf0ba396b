"""What was released keeps working, and what it stored still opens."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from harness import (
    ROOT,
    Envoy,
    Etcd,
    issuing,
    service,
    tokenwright,
    wasm_filter,
)
from harness.documented import configurations_in, environment_for
from harness.dpop import for_login
from harness.endings import with_endings

ETCD = {"type": "etcd", "cluster": "etcd"}
# The released tests that assert a wrong result.
CORRECTED = [
    # `token_type_hint` changed an answer.
    "lifecycle::an_api_cannot_take_a_refresh_token_for_an_access_token",
    # The document lacked the `authorization_endpoint` that MCP clients need.
    "lifecycle::the_metadata_lists_only_what_is_configured",
]
# A row of a released table: Helm's quoted booleans were refused.
CORRECTED_ROW = '(client(json!({"enabled": "false"})), "clients[0].enabled", "without quotes"),'


@pytest.fixture(params=os.environ["RELEASED"].split(), ids=lambda folder: folder.split("-")[-1])
def release(request):
    """The tree of a released commit, with its module and command in dist/."""
    return ROOT / request.param


def whole_service(store):
    config = service(store=store, token={"refresh": {"grace": "0s"}})
    config["endpoints"].append({"path": "/opaque", "mode": "issue", "token": {"format": "opaque"}})
    return config


def released(release, config, **options):
    return Envoy(
        None, filters=[wasm_filter(config, module=release / "dist/tokenwright.wasm")], **options
    )


def history(envoy, path):
    """Families in each state: fresh, refreshed, with the token that was used for that, and revoked."""
    fresh, used, revoked = (envoy.token(path, "read", "ada").json for _ in range(3))
    refreshed = envoy.refresh(used["refresh_token"], path=path).json
    assert envoy.post("/revoke", {"token": revoked["access_token"]}).status == 200
    return fresh, refreshed, used, revoked


def assert_as_they_were(envoy, path, fresh, refreshed, used, revoked):
    assert not envoy.is_active(revoked["access_token"])
    assert envoy.refresh(revoked["refresh_token"], path=path).error == (400, "invalid_grant")
    for live in (fresh, refreshed):
        assert envoy.is_active(live["access_token"])
        last = envoy.refresh(live["refresh_token"], path=path).json
        assert last["scope"] == "read"
    assert envoy.refresh(used["refresh_token"], path=path).error == (400, "invalid_grant")
    assert not envoy.is_active(last["access_token"]), "reuse ends the family"


@pytest.fixture(scope="module")
def etcd():
    with Etcd() as etcd:
        yield etcd


@pytest.mark.parametrize("store", [{"type": "memory"}, ETCD], ids=lambda store: store["type"])
def test_tokens_outlive_a_swap_of_the_module(release, etcd, store):
    config = whole_service(store)
    with released(release, config, clusters={"etcd": etcd.port}) as envoy:
        histories = {path: history(envoy, path) for path in ("/token", "/opaque")}
        plain = envoy.token().json["access_token"]
        assert "refresh_reuse: 1" not in envoy.admin("/stats")
        envoy.update(config)
        assert envoy.is_active(plain)
        for path, families in histories.items():
            assert_as_they_were(envoy, path, *families)
        assert envoy.counter("token.refresh_reuse") == 1


@pytest.mark.parametrize("store", [{"type": "memory"}, ETCD], ids=lambda store: store["type"])
def test_revoke_all_ends_the_tokens_of_a_released_module(release, etcd, store):
    config = whole_service(store | {"prefix": f"{release.name}/"})
    with released(release, config, clusters={"etcd": etcd.port}) as envoy:
        of_user = [it for path in ("/token", "/opaque") for it in history(envoy, path)[:2]]
        of_client = envoy.token().json["access_token"]
        envoy.update(with_endings(config))
        assert all(envoy.is_active(it["access_token"]) for it in of_user)
        assert envoy.post("/revoke-all", {"username": "ada"}, "admin").status == 200
        for tokens in of_user:
            assert envoy.call("/api", tokens["access_token"]).status == 401
            assert envoy.refresh(tokens["refresh_token"]).error == (400, "invalid_grant")
        assert envoy.is_active(of_client)
        assert envoy.post("/revoke-all", {"client": "app"}, "admin").status == 200
        assert not envoy.is_active(of_client)


@pytest.mark.parametrize("token_format", ["jwt", "opaque"])
def test_a_released_module_takes_no_bound_token_for_a_bearer_token(release, etcd, token_format):
    config, clusters = (
        service(store=ETCD, token={"refresh": {}, "format": token_format}),
        {"etcd": etcd.port},
    )
    has_guards = (release / "docs/guards.md").exists()
    config["endpoints"] += [{"path": "/api", "mode": "guard"}] * has_guards
    binding = config | {"token": config["token"] | {"binding": "offered"}}
    with (
        released(release, config, clusters=clusters) as old,
        Envoy(binding, clusters=clusters) as new,
    ):
        for headers, works in [(dict, True), (for_login, False)]:
            of_user, of_client = (
                new.token(user=it, headers=headers()).json for it in ("ada", None)
            )
            for token in (of_user["access_token"], of_client["access_token"]):
                assert new.is_active(token) and old.is_active(token) == works
                assert not has_guards or (old.call("/api", token).status == 200) == works
            assert (old.refresh(of_user["refresh_token"]).status == 200) == works


def test_counts_of_wrong_guesses_outlive_a_swap_of_the_module():
    config = service(guessing={"max_failures": 3})
    with released(ROOT / ".tools/released-7dcafe0", config) as envoy:
        assert [envoy.token(user="ada", password="wrong").status for _ in range(2)] == [400, 400]
        envoy.update(config)
        assert [envoy.token(user="ada", password="wrong").status for _ in range(2)] == [400, 429]


def test_verify_notices_a_released_module_under_the_new_configuration(release):
    with released(release, issuing()) as envoy:
        admin = f"http://127.0.0.1:{envoy.port + 1}"
        output = tokenwright("verify", "-", "--admin", admin, config=issuing(), status=3).stdout
        assert "another release's" in output


def test_the_two_modules_run_side_by_side_on_etcd(release, etcd):
    config, clusters = whole_service(ETCD), {"etcd": etcd.port}
    with (
        released(release, config, clusters=clusters) as old,
        Envoy(config, clusters=clusters) as new,
    ):
        for path in ("/token", "/opaque"):
            assert_as_they_were(new, path, *history(old, path))
            assert_as_they_were(old, path, *history(new, path))
        for first, second in [(old, new), (new, old)]:
            tokens = first.token(scope="read", user="ada").json
            for envoy in [second, first] * 3:
                tokens = envoy.refresh(tokens["refresh_token"]).json
            assert second.post("/revoke", {"token": tokens["refresh_token"]}).status == 200
            assert not first.is_active(tokens["access_token"])


def in_examples(node):
    """The configurations inside an Envoy or Istio file."""
    if isinstance(node, str) and '"endpoints"' in node:
        yield json.loads(node)
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from in_examples(child)


def test_every_released_configuration_loads(release):
    configs = configurations_in([release / "README.md", *release.glob("docs/*.md")])
    configs += [json.loads(path.read_text()) for path in release.glob("src/bin/*/starter-*.json")]
    for path in release.glob("envoy/*.yaml"):
        configs += in_examples(yaml.safe_load(path.read_text()))
    assert len(configs) >= 12
    env = environment_for(configs)
    with Envoy(issuing(), env=env) as envoy:
        for config in configs:
            tokenwright("check", "--strict", "-", config=config, env=env)
            envoy.update(config)


def test_every_released_key_and_value_is_in_the_schema(release):
    def facts(node, path=""):
        yield from (f"{path}={value}" for value in node.get("enum", []))
        for name, child in node.get("properties", {}).items():
            yield f"{path}.{name}"
            yield from facts(child, f"{path}.{name}")
        inner = [
            *node.get("anyOf", []),
            *node.get("allOf", []),
            node.get("items"),
            node.get("additionalProperties"),
        ]
        for child in filter(lambda it: isinstance(it, dict), inner):
            yield from facts(child, path)

    old, new = (
        set(facts(json.loads(tokenwright("schema", program=program).stdout)))
        for program in (release / "dist/tokenwright", ROOT / "dist/tokenwright")
    )
    assert len(old) > 200 and old - new == set()


def test_every_released_counter_is_there(release):
    config = whole_service({"type": "memory"})
    config["endpoints"].append({"path": "/realms/*/token", "mode": "rewrite"})
    if (release / "docs/guards.md").exists():
        config["endpoints"].append({"path": "/api/**", "mode": "guard"})
        config["guessing"] = True

    def counters(envoy):
        with envoy:
            return set(re.findall(r"wasmcustom\.[\w.]+", envoy.admin("/stats")))

    old = counters(released(release, config))
    assert len(old) > 60 and old - counters(Envoy(config)) == set()


def test_every_released_command_flag_and_choice_is_there(release):
    def words(program):
        commands = re.findall(r"^  (\w+)  ", tokenwright("--help", program=program).stdout, re.M)
        for command in set(commands) - {"help"}:
            text = tokenwright(command, "--help", program=program).stdout
            flags = re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.M)
            choices = re.findall(r"^ +- ([\w-]+)", text, re.M)
            lists = re.findall(r"\[possible values: (.*?)\]", text)
            yield from (
                (command, word) for word in [*flags, *choices, *", ".join(lists).split(", ")]
            )

    old = set(words(release / "dist/tokenwright"))
    assert ("render", "--gateway") in old and ("render", "wasmplugin") in old
    assert old - set(words(ROOT / "dist/tokenwright")) == set()


def test_the_released_native_tests_compile_and_pass_against_todays_library(release, tmp_path):
    def cargo(*arguments):
        return subprocess.check_output(["cargo", *arguments, "--locked"], cwd=ROOT, text=True)

    graph = json.loads(cargo("metadata", "--format-version=1"))["resolve"]
    [own] = [node for node in graph["nodes"] if node["id"] == graph["root"]]
    names = {it["pkg"]: it["name"] for it in own["deps"]} | {graph["root"]: "tokenwright"}
    messages = map(
        json.loads, cargo("test", "--test=core", "--no-run", "--message-format=json").splitlines()
    )
    libraries = {
        names[message["package_id"]]: Path(file)
        for message in messages
        for file in message.get("filenames", [])
        if message["package_id"] in names and file.endswith(".rlib")
    }
    table = release / "tests/core/configuration.rs"
    table.write_text(table.read_text().replace(CORRECTED_ROW, ""))
    compile_ = ["rustc", "--test", "--edition=2024", "-o", tmp_path / "core", "tests/core/main.rs"]
    compile_ += [f"-Ldependency={libraries['serde_json'].parent}"]
    compile_ += [f"--extern={name}={file}" for name, file in libraries.items()]
    subprocess.run(
        compile_, cwd=release, env=os.environ | {"CARGO_MANIFEST_DIR": str(release)}, check=True
    )
    subprocess.run([tmp_path / "core", *(f"--skip={name}" for name in CORRECTED)], check=True)
