"""The examples in envoy/, and the demo, as a user gets them."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading

import pytest
import yaml

from harness import (
    ROOT,
    SECRET,
    Envoy,
    composite_filter,
    eventually,
    free_port,
    issuing,
    pem,
    plugin_in,
    traps,
)
from harness.screen import Screen


def test_the_filter_in_the_istio_example_runs(host):
    [patch] = yaml.safe_load((ROOT / "envoy/istio-envoyfilter.yaml").read_text())["spec"][
        "configPatches"
    ]
    assert patch["match"]["context"] == "SIDECAR_INBOUND"
    plugin = plugin_in(patch)
    plugin["vm_config"]["code"]["local"]["filename"] = "dist/tokenwright.wasm"
    plugin["allow_on_headers_stop_iteration"] &= host.holds
    env = {"SIGNING_KEY": pem("ES256"), "BILLING_SECRET": SECRET}
    with Envoy(None, host, env=env, filters=[patch["patch"]["value"]]) as envoy:
        assert envoy.token("/oauth/token", "read", client="billing").json["expires_in"] == 3600
        rewritten = envoy.token(
            "/realms/shop/protocol/openid-connect/token", "read", client="billing"
        )
        assert rewritten.json["accessToken"] == "tok-1"


@pytest.mark.parametrize("name", ["envoy.yaml", "fleet.yaml", "istio-envoyfilter.yaml"])
def test_each_examples_matcher_is_the_one_that_render_makes(name):
    def predicates(node):
        return (
            json.dumps(node, sort_keys=True)
            .split('"predicate": {"or_matcher": ')[1]
            .split("]")[0:2]
        )

    example = yaml.safe_load((ROOT / "envoy" / name).read_text())
    config = json.loads(plugin_in(example)["configuration"]["value"])
    made = composite_filter(config)
    assert (plugin_in(example)["root_id"], predicates(example)) == (
        plugin_in(made)["root_id"],
        predicates(made),
    )


def test_a_bad_configuration_is_refused_with_its_path_and_mend():
    config = issuing(
        scope={"on_mismach": "strict"}, clients=[{"id": "app", "secret": {"env": "UNSET"}}]
    )
    with pytest.raises(RuntimeError) as refusal, Envoy(config):
        pass
    assert 'scope.on_mismach: unknown key; did you mean "on_mismatch"?' in str(refusal.value)
    assert "clients[0].secret.env: the variable UNSET is not set" in str(refusal.value)


@pytest.mark.parametrize(
    "flags", [[], pytest.param(["--compose"], marks=pytest.mark.compose)], ids=repr
)
def test_the_demos_lines_work_as_pasted_and_ctrl_c_ends_it(flags, tmp_path):
    port = free_port()
    tmp_path.chmod(0o755)
    env = os.environ | {"PORT": str(port), "TOKENWRIGHT_DIR": str(tmp_path), "no_proxy": "*"}
    demo = subprocess.Popen(
        [sys.executable, "scripts/demo.py", *flags],
        cwd=ROOT,
        env=env,
        stdout=subprocess.PIPE,
        text=True,
    )
    try:
        script = ""
        for line in demo.stdout:
            if line.startswith(("curl", "TOKEN=")):
                script += line + ("echo\n" if line.startswith("curl") else "")
            if line.startswith("Change its settings at"):
                screen = Screen(line.split()[4])
            if script.count("/orders/7") == 2:
                break
        pasted = subprocess.run(
            ["sh", "-e"], input=script, env=env, capture_output=True, text=True, check=True
        )
        assert screen.edit(("", "response.access_token.name", "renamed")).status == 200
        first = script.splitlines()[0]
        eventually(lambda: b'"renamed"' in subprocess.check_output(["sh", "-c", first], env=env))
    finally:
        demo.send_signal(signal.SIGINT)
        status = demo.wait(30)
    traps.assert_none_in((tmp_path / "envoy.log").read_bytes())
    client, user, refused, legacy, api, orders, _, revoked = map(
        json.loads, pasted.stdout.splitlines()
    )
    assert (client["scope"], user["expires_in"], refused["error"]) == ("read", 900, "invalid_scope")
    assert legacy == {
        "accessToken": "demo-token",
        "token_type": "Bearer",
        "expiresIn": 300000,
        "scope": "read",
    }
    assert api == {"hello": "your token is good"}
    assert (orders, revoked["error"]) == ({"orders_of": "billing"}, "invalid_token")
    with socket.socket() as probe:
        assert status == 0 and probe.connect_ex(("127.0.0.1", port)) != 0


def test_the_demo_serves_tokens_while_the_command_is_still_being_built(tmp_path):
    env = os.environ | {"PORT": str(free_port()), "TOKENWRIGHT_DIR": str(tmp_path), "no_proxy": "*"}
    build = f"sh -c 'until [ -e {tmp_path}/built ]; do sleep 0.05; done'"
    command = [sys.executable, "scripts/demo.py", "--build", build]
    demo = subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)
    watchdog = threading.Timer(60, demo.terminate)
    watchdog.start()
    try:
        first = next(line for line in demo.stdout if line.startswith("curl"))
        assert b'"access_token"' in subprocess.check_output(["sh", "-c", first], env=env)
        (tmp_path / "built").touch()
        line = next(line for line in demo.stdout if line.startswith("Change its settings at"))
        assert Screen(line.split()[4]).edit(("", "response.scope.name", "scp")).status == 200
    finally:
        watchdog.cancel()
        demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
