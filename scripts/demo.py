"""Runs envoy/envoy.yaml with secrets of its own, and prints requests to try."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

import compose

ROOT = Path(__file__).resolve().parent.parent
STATE = Path(os.environ.get("TOKENWRIGHT_DIR", ROOT / ".demo"))
PORT = int(os.environ.get("PORT", "10000"))
URL = f"http://127.0.0.1:{PORT}"

EXAMPLES = """
Tokenwright is running on {url}. Ctrl-C stops it.

# A token for the client "billing"
curl -s {url}/oauth/token {client} -d grant_type=client_credentials -d scope=read

# A token for the user "ada"
curl -s {url}/oauth/token {client} -d grant_type=password -d username=ada -d password={password}

# A scope outside the client's roles is refused
curl -s {url}/oauth/token {client} -d grant_type=client_credentials -d scope=admin

# Another server's token, with renamed fields and its lifetime in milliseconds
curl -s {url}/legacy/token {client} -d grant_type=client_credentials -d scope=read

# An API behind Envoy's jwt_authn
TOKEN=$(curl -s {url}/oauth/token {client} -d grant_type=client_credentials | cut -d'"' -f4)
curl -s {url}/api/hello -H "Authorization: Bearer $TOKEN"
"""


def main() -> int:
    in_compose = "--compose" in sys.argv[1:]
    for port in [PORT] if in_compose else [PORT, PORT + 1]:
        # Envoy would share a port with another Envoy rather than fail.
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                print(f"Port {port} is in use. Try: make run PORT={PORT + 2000}", file=sys.stderr)
                return 1
    STATE.mkdir(exist_ok=True)
    variables = demo_secrets()
    (STATE / "envoy.yaml").write_text(envoy_config(in_compose))

    stack = (
        [*compose.command(), "-p", "tokenwright", "-f", "envoy/docker-compose.yml"]
        if in_compose
        else []
    )
    envoy = [os.environ.get("ENVOY", "envoy"), "-c", str(STATE / "envoy.yaml")]
    envoy += ["--disable-hot-restart", "--concurrency", "2"]
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    log_path = STATE / "envoy.log"
    with log_path.open("wb") as log:
        command = [*stack, "up"] if in_compose else envoy
        process = subprocess.Popen(
            command, cwd=ROOT, env=os.environ | variables, stdout=log, stderr=log
        )
    try:
        print(f"Starting Envoy; its log is {log_path}", flush=True)
        if wait_until_ready(process):
            client = f"-u billing:{variables['BILLING_SECRET']}"
            print(
                EXAMPLES.format(url=URL, client=client, password=variables["ADA_PASSWORD"]),
                flush=True,
            )
            process.wait()
        print("Envoy stopped:", *log_path.read_text().splitlines()[-10:], sep="\n", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0
    finally:
        process.terminate()
        process.wait()
        if in_compose:
            subprocess.run([*stack, "down"], cwd=ROOT, check=False)


def demo_secrets() -> dict[str, str]:
    """Made on the first run, and kept so that the printed lines go on working."""
    path = STATE / "secrets.env"
    if not path.exists():
        key = ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        fresh = {name: secrets.token_hex(16) for name in ("BILLING_SECRET", "ADA_PASSWORD")}
        compose.write_env_file(path, {"SIGNING_KEY": key.decode(), **fresh})
    return compose.read_env_file(path)


def envoy_config(in_compose: bool) -> str:
    text = (ROOT / "envoy/envoy.yaml").read_text()
    if in_compose:
        # Only the listener, which comes first. Compose publishes its port on loopback.
        return text.replace("127.0.0.1, port_value: 10000", "0.0.0.0, port_value: 10000", 1)
    return (
        text.replace("10001", "{demo}").replace("10000", str(PORT)).replace("{demo}", str(PORT + 1))
    )


def wait_until_ready(process: "subprocess.Popen[bytes]") -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while process.poll() is None:
        try:
            direct.open(f"{URL}/.well-known/jwks.json", timeout=2).close()
            return True
        except OSError:
            time.sleep(0.1)
    return False


if __name__ == "__main__":
    sys.exit(main())
