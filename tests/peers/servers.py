"""Real Keycloak and oidc-provider on loopback, and the clients that run under Node."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from harness import FORM, ROOT, SECRET, eventually, free_port, send
from harness.tls import Certificate

HERE = Path(__file__).parent
KEYCLOAK_URL = "https://sso.example.com"


@contextlib.contextmanager
def running(command, log, **options):
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def await_answer(process, log, port, path):
    def answers():
        assert process.poll() is None, log.read_text()
        with contextlib.suppress(OSError):
            return send(port, "GET", path).status == 200

    eventually(answers, 240)


def post(port, path, form, headers=None):
    pairs = form.items() if isinstance(form, dict) else form
    body = urlencode([(name, value) for name, value in pairs if value is not None]).encode()
    return send(port, "POST", path, ({"content-type": FORM} | (headers or {})).items(), body)


class Keycloak(contextlib.ExitStack):
    """With an empty database. Its public name is `KEYCLOAK_URL`.

    At `tls_port`, it asks for a client certificate that `authority` has signed.
    """

    def __init__(self, optimises=False):
        """A short run gains nothing from Java's optimising compiler."""
        super().__init__()
        self._java_options = "" if optimises else "-XX:TieredStopAtLevel=1"

    def __enter__(self):
        self.port, folder = free_port(), Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.home = folder / "keycloak"
        self.tls_port, self.authority = free_port(), Certificate(folder / "authority.pem")
        shutil.copytree(ROOT / ".tools/keycloak", self.home)
        flags = {
            "cache": "local",
            "hostname": KEYCLOAK_URL,
            "http-enabled": "true",
            "http-host": "127.0.0.1",
            "http-port": self.port,
            "http-management-host": "127.0.0.1",
            "http-management-port": self.port + 1,
            "https-port": self.tls_port,
            "https-certificate-file": self.authority.path,
            "https-certificate-key-file": self.authority.path,
            "truststore-paths": self.authority.path,
            "bootstrap-admin-username": "admin",
            "bootstrap-admin-password": SECRET,
        }
        command = [self.home / "bin/kc.sh", "start", "--optimized"]
        command += [f"--{name}={value}" for name, value in flags.items()]
        env = os.environ | {"JAVA_OPTS_APPEND": self._java_options}
        log = folder / "keycloak.log"
        try:
            process = self.enter_context(running(command, log, env=env))
            self.pid = process.pid
            await_answer(process, log, self.port, "/realms/master")
            eventually(lambda: self._log_in().status == 200, 60)
            self._token = self._log_in().json["access_token"]
            self.admin("PUT", "/master", {"accessTokenLifespan": 1800})
            self._token = self._log_in().json["access_token"]
        except BaseException:
            self.close()
            raise
        return self

    def admin(self, method, path, document=None):
        headers = {"authorization": f"Bearer {self._token}", "content-type": "application/json"}
        body = None if document is None else json.dumps(document).encode()
        response = send(self.port, method, f"/admin/realms{path}", headers.items(), body)
        assert response.status < 300, response
        return response.json if response.body else None

    def _log_in(self):
        form = {"grant_type": "password", "client_id": "admin-cli"}
        form |= {"username": "admin", "password": SECRET}
        return post(self.port, "/realms/master/protocol/openid-connect/token", form)


class NodeServer(contextlib.ExitStack):
    """One of the scripts here. It gets its port and `settings` as one JSON argument."""

    def __init__(self, script, **settings):
        super().__init__()
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._command = ["node", HERE / script, json.dumps({"port": self.port, **settings})]

    def __enter__(self):
        log = Path(self.enter_context(tempfile.TemporaryDirectory())) / "node.log"
        try:
            await_answer(self.enter_context(running(self._command, log)), log, self.port, "/ready")
        except BaseException:
            self.close()
            raise
        return self


def run_client(name, **arguments):
    """The result of a function in clients.js, or what it threw under `thrown`."""
    command = ["node", HERE / "clients.js", name, json.dumps(arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@contextlib.contextmanager
def logout_listener():
    """A client's back-channel logout URL. It yields that, and the list of tokens that come there."""
    tokens = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            tokens.append(dict(parse_qsl(body.decode()))["logout_token"])
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", free_port()), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", tokens
        server.shutdown()
