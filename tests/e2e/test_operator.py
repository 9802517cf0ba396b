"""From a package to a running filter, and what an operator then sees."""

import json
import re
import shutil
import subprocess
import tarfile
from urllib.parse import urlencode

import pytest

from harness import (
    FORM,
    ROOT,
    SECRET,
    Answer,
    Envoy,
    IstioSidecar,
    basic,
    eventually,
    free_port,
    issuing,
    manifests,
    run_rendered,
    send,
    service,
    tokenwright,
)

# Each is trouble for JSON, YAML, a shell or Envoy's format strings.
AWKWARD = [
    "\"quoted\" 'twice' \\", "$HOME ${x} $$", "100% %REQ(x)%", "two\nlines\n", " padded\t", "süre 時間 🔑",
    "a\u2028b\x85c\x7f\ufeff", "# not: a comment", "no", "On", "~", "null", "1:30", "0x1F", "1e3", "1_000", "2026-01-02", "=", "<<",
    "word " * 40 + " x", "\r\n",
]  # fmt: skip
ODD = issuing(
    clients=[
        {"id": f"client-{index}", "secret": f"{text}!" if text.isspace() else text}
        for index, text in enumerate(AWKWARD)
    ]
    + [{"id": "from-env", "secret": {"env": "ODD_SECRET"}}],
    response={
        "access_token": {"name": "".join(AWKWARD)},
        "add": {text if text.strip() else "blank": text for text in AWKWARD},
    },
)
ODD_ENV = {"ODD_SECRET": "".join(AWKWARD[:7])}


def assert_text_came_through(port):
    for client in ODD["clients"]:
        secret = ODD_ENV["ODD_SECRET"] if client["id"] == "from-env" else client["secret"]
        form = urlencode(
            {"grant_type": "client_credentials", "client_id": client["id"], "client_secret": secret}
        )
        body = send(port, "POST", "/token", [("content-type", FORM)], form.encode()).json
        assert "".join(AWKWARD) in body and body.items() >= ODD["response"]["add"].items(), client


@pytest.mark.parametrize("source", ["tarball", "make install"])
def test_init_render_envoy_and_curl_give_a_token(tmp_path, source):
    if source == "tarball":
        subprocess.run(["sha256sum", "-c", "SHA256SUMS"], cwd=ROOT / "dist", check=True)
        name = (ROOT / "dist/SHA256SUMS").read_text().split()[1]
        subprocess.run(["tar", "-xf", ROOT / "dist" / name], cwd=tmp_path, check=True)
        [program] = tmp_path.glob("*/tokenwright")
        subprocess.run(["sha256sum", "-c", "SHA256SUMS"], cwd=program.parent, check=True)
        assert (program.parent / "tokenwright.schema.json").exists() and (
            program.parent / "envoy/envoy.yaml"
        ).exists()
    else:
        subprocess.run(
            ["make", "--old-file=build", "install", f"PREFIX={tmp_path}/my prefix"],
            cwd=ROOT,
            check=True,
        )
        program = tmp_path / "my prefix/bin/tokenwright"
    port, folder = free_port(), tmp_path / "work"
    advice = tokenwright("init", folder, program=program).stdout
    rendered = tokenwright(
        "render",
        "envoy",
        "tokenwright.json",
        "--listen",
        f"127.0.0.1:{port}",
        program=program,
        cwd=folder,
    ).stdout
    assert str(ROOT) not in rendered
    (folder / "envoy.yaml").write_text(rendered)
    _, load_secrets, _, curl = advice.replace("10000", str(port)).splitlines()[-4:]
    with run_rendered(folder, port, shell=load_secrets):
        token = subprocess.check_output(
            ["sh", "-ec", f"{load_secrets}\n{curl} --noproxy '*'"], cwd=folder
        )
    assert json.loads(token)["expires_in"] == 900


def test_skopeo_reads_the_image_and_its_one_layer_has_the_module(tmp_path):
    archive = ROOT / "dist" / (ROOT / "dist/SHA256SUMS").read_text().split()[3]
    subprocess.run(
        [
            ROOT / ".tools/skopeo",
            "--insecure-policy",
            "copy",
            f"oci-archive:{archive}",
            f"dir:{tmp_path}",
        ],
        check=True,
    )
    [layer] = json.loads((tmp_path / "manifest.json").read_text())["layers"]
    assert layer["mediaType"] == "application/vnd.oci.image.layer.v1.tar+gzip"
    with tarfile.open(tmp_path / layer["digest"].removeprefix("sha256:")) as files:
        assert (
            files.extractfile("plugin.wasm").read() == (ROOT / "dist/tokenwright.wasm").read_bytes()
        )


def test_awkward_text_comes_through_render_and_envoy(tmp_path):
    port = free_port()
    (tmp_path / "envoy.yaml").write_text(
        tokenwright("render", "envoy", "-", "--listen", f"127.0.0.1:{port}", config=ODD).stdout
    )
    with run_rendered(tmp_path, port, ODD_ENV):
        assert_text_came_through(port)


FLAGS = [
    "--image",
    "registry.example.com/tw:1",
    "--namespace",
    "login",
    "--selector",
    "app=a,tier=b",
]


def odd_manifests(target):
    return manifests(target, ODD, *FLAGS)


def test_the_rendered_envoyfilter_runs():
    [resource] = odd_manifests("envoyfilter")
    assert resource["spec"]["workloadSelector"] == {"labels": {"app": "a", "tier": "b"}}
    assert resource["metadata"]["namespace"] == "login"
    with IstioSidecar(ODD, target="envoyfilter", render=FLAGS, env=ODD_ENV) as envoy:
        assert_text_came_through(envoy.port)


def test_the_other_manifests_are_inbound_fail_closed_and_carry_the_variables():
    where = {"selector": {"matchLabels": {"app": "a", "tier": "b"}}, "match": [{"mode": "SERVER"}]}
    wasm = {
        "url": "oci://registry.example.com/tw:1",
        "failStrategy": "FAIL_CLOSE",
        "vmConfig": {"env": [{"name": "ODD_SECRET", "valueFrom": "HOST"}]},
        "pluginConfig": ODD,
    }
    assert [(it["kind"], it["spec"]) for it in odd_manifests("wasmplugin")] == [
        ("WasmPlugin", where | wasm)
    ]
    assert [(it["kind"], it["spec"]) for it in odd_manifests("trafficextension")] == [
        ("TrafficExtension", where | {"wasm": wasm | {"failStrategy": "FAIL_RELOAD"}})
    ]
    proxy, policy = odd_manifests("envoy-gateway")
    code = {"type": "Image", "image": {"url": "registry.example.com/tw:1"}}
    assert policy["spec"]["wasm"] == [
        {
            "name": "tokenwright",
            "code": code,
            "failOpen": False,
            "env": {"hostKeys": ["ODD_SECRET"]},
            "config": ODD,
        }
    ]
    [variable] = proxy["spec"]["provider"]["kubernetes"]["envoyDeployment"]["container"]["env"]
    assert variable["valueFrom"] == {"secretKeyRef": {"name": "tokenwright", "key": "ODD_SECRET"}}


def test_a_rendered_https_upstream_is_verified(tmp_path):
    certificate = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=test",
    ]
    subprocess.run(
        [*certificate, "-addext", "subjectAltName=DNS:localhost", "-keyout", "key", "-out", "crt"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    port, secure = free_port(), free_port()
    serve = [
        shutil.which("openssl"),
        "s_server",
        "-www",
        "-quiet",
        "-accept",
        f"127.0.0.1:{secure}",
        "-key",
        "key",
        "-cert",
        "crt",
    ]
    with subprocess.Popen(serve, cwd=tmp_path, stdin=subprocess.DEVNULL) as server:
        try:
            for name, status in [("localhost", 200), ("127.0.0.1", 503)]:
                flags = [
                    "--listen",
                    f"127.0.0.1:{port}",
                    "--upstream",
                    f"https://{name}:{secure}",
                    "--ca-file",
                    tmp_path / "crt",
                ]
                (tmp_path / "envoy.yaml").write_text(
                    tokenwright("render", "envoy", "-", *flags, config=issuing()).stdout
                )
                with run_rendered(tmp_path, port):
                    assert send(port, "GET", "/").status == status
        finally:
            server.kill()


def test_the_counters_and_the_audit_record(tmp_path):
    seconds = {"expires_in": {"unit": "seconds"}}
    config = service(scope={"on_mismatch": "lenient"}, store={"capacity": 1})
    config["clients"].append(
        {
            "id": "moved",
            "secret": SECRET,
            "roles": ["read"],
            "response": seconds,
            "scope": {"on_mismatch": "strict"},
        }
    )
    config["endpoints"].append({"path": "/realms/*/token", "mode": "rewrite"})
    config["endpoints"][1]["name"] = "lookups"
    port = free_port()
    with Envoy(None, filters=[]) as behind:
        flags = [
            "--listen",
            f"127.0.0.1:{port}",
            "--admin",
            f"127.0.0.1:{port + 1}",
            "--upstream",
            f"127.0.0.1:{behind.port}",
        ]
        (tmp_path / "envoy.yaml").write_text(
            tokenwright("render", "envoy", "-", *flags, config=config).stdout
        )

        def post(path, form, client="app"):
            return send(
                port,
                "POST",
                path,
                [("content-type", FORM), ("authorization", basic(client, SECRET))],
                form.encode(),
            )

        with run_rendered(tmp_path, port) as log:
            own, login = (
                "grant_type=client_credentials",
                f"grant_type=password&username=ada&password={SECRET}",
            )
            refresh_token = post("/token", f"{login}&scope=read+%22admin%0A").json["refresh_token"]
            post("/token", f"grant_type=refresh_token&refresh_token={refresh_token}")
            post("/token", login)
            post("/token", own, "moved")
            post("/token", f"{own}&scope=admin", "moved")
            post("/token", f"{own}&scope=a;client_secret={SECRET}", "a-mistyped-secret")
            post("/introspect", f"token={refresh_token}")
            post("/revoke", f"token={refresh_token}")
            post("/realms/a/token", f"{own}&scope=read", "stranger")
            for answer in [Answer({"access_token": "t", "scope": "admin"}), Answer(status=401)]:
                behind.upstream.answer = answer
                post("/realms/b/token", own)
            metrics = send(port + 1, "GET", "/stats/prometheus").body.decode()
            eventually(lambda: log.read_text().count('{"endpoint"') == 11)
            records = [
                json.loads(record) for record in re.findall(r'\{"endpoint".*', log.read_text())
            ]

    counters = {
        name: int(value)
        for name, value in re.findall(r"^tokenwright_(\w+)\{\} (\d+)$", metrics, re.M)
    }
    [gauge] = [name for name in counters if name.startswith("running_v")]
    assert counters.pop(gauge) > 0 and counters["token_refused_invalid_grant"] == 0
    assert {name: value for name, value in counters.items() if value} == {
        "token_issued": 3, "token_scope_narrowed": 1, "token_unit_milliseconds": 2, "token_unit_seconds": 1,
        "token_refused_invalid_scope": 1, "token_refused_invalid_client": 1,
        "token_refused_temporarily_unavailable": 1, "token_store_error": 1,
        "lookups_introspected": 1, "revoke_revoked": 1,
        "realms_any_token_rewritten": 1, "realms_any_token_scope_narrowed": 1, "realms_any_token_unit_milliseconds": 1,
        "realms_any_token_withheld": 1, "realms_any_token_upstream_error": 1,
    }  # fmt: skip
    assert list(records[0]) == [
        "endpoint",
        "client",
        "user",
        "grant",
        "requested_scope",
        "granted_scope",
        "outcome",
        "unit",
    ]
    units = [record.pop("unit", None) for record in records]
    assert {at: it for at, it in enumerate(units) if it} == dict.fromkeys([0, 1, 8], "milliseconds")
    assert [record.pop("reason") for record in records if "reason" in record] == [
        "unavailable", "wrong_scope", "unknown_client", "replayed", "wrong_scope",
    ]  # fmt: skip
    assert [tuple(record.values()) for record in records] == [
        ("/token", "app", "ada", "password", 'read "admin\n', "read", "issued"),
        ("/token", "app", "ada", "refresh_token", None, "read", "issued"),
        ("/token", "app", "ada", "password", None, None, "temporarily_unavailable"),
        ("/token", "moved", None, "client_credentials", None, None, "issued"),
        ("/token", "moved", None, "client_credentials", "admin", None, "invalid_scope"),
        ("/token", "?", None, "client_credentials", "a;client_secret=?", None, "invalid_client"),
        ("/introspect", "app", None, None, None, None, "introspected"),
        ("/revoke", "app", None, None, None, None, "revoked"),
        ("/realms/*/token", "stranger", None, "client_credentials", "read", "", "rewritten"),
        ("/realms/*/token", "app", None, "client_credentials", None, None, "withheld"),
        ("/realms/*/token", "app", None, "client_credentials", None, None, "upstream_error"),
    ]
