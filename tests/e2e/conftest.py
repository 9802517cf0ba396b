import os
import subprocess
import sys

import pytest

from harness import ROOT, SECRET, WIRES, Host, free_port

# They run first, so that no worker is left with one of them when the others are done.
SLOW_FILES = {"abuse", "chains", "control_planes", "etcd_cluster", "fleet", "gateway", "holding",
              "rendered_guards", "token_service", "verify", "wire"}  # fmt: skip


def pytest_addoption(parser):
    parser.addoption("--compose", action="store_true", help="start Envoy with Docker Compose")


def pytest_generate_tests(metafunc):
    """A test that takes `host` runs on each kind of Envoy, holding headers and not.

    In a file that is marked `two_hosts`, the newest holds them and the oldest does not.
    """
    if "host" in metafunc.fixturenames:
        binaries = (
            ["compose"] if metafunc.config.getoption("compose") else ["ENVOY", "OLDEST_ENVOY"]
        )
        hosts = [Host(binary, holds) for binary in binaries for holds in (True, False)]
        if metafunc.definition.get_closest_marker("two_hosts"):
            hosts = [hosts[0], hosts[-1]]
        metafunc.parametrize("host", hosts, ids=str, scope="module")


def pytest_collection_modifyitems(config, items):
    """The tests that do not vary by host belong to one of the two runs."""

    def belongs(item):
        if item.get_closest_marker("more_ports") and config.getoption("compose"):
            return False
        needs_compose = item.get_closest_marker("compose") is not None
        return "host" in item.fixturenames or needs_compose == config.getoption("compose")

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in SLOW_FILES)


@pytest.fixture(params=WIRES, ids=str)
def gateway(request, envoy):
    """The module's `envoy`, over each protocol and pace, with a fresh upstream."""
    envoy.wire = request.param
    envoy.upstream.reset()
    return envoy


@pytest.fixture(scope="module")
def django(tmp_path_factory):
    port = free_port()
    env = os.environ | {"DATABASE": str(tmp_path_factory.mktemp("django") / "db"), "SECRET": SECRET}
    command = [
        sys.executable,
        "-m",
        "gunicorn",
        "--no-control-socket",
        "--preload",  # it listens only once the slow migrations are done
        "-b",
        f"127.0.0.1:{port}",
        "django_server",
    ]
    with subprocess.Popen(command, cwd=ROOT / "tests/e2e/harness", env=env) as server:
        yield port
        server.terminate()
