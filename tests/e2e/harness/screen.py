"""`tokenwright ui`, and the calls that its page makes."""

import contextlib
import json
import subprocess
from urllib.parse import urlsplit

from .client import send
from .envoy import ROOT


class Screen:
    def __init__(self, url):
        self.url = url
        self.port, self.path, self.host = (
            getattr(urlsplit(url), it) for it in ("port", "path", "netloc")
        )

    def call(self, name, headers=None, **body):
        headers = {"host": self.host, "content-type": "application/json"} | (headers or {})
        return send(self.port, "POST", self.path + name, headers.items(), json.dumps(body).encode())

    def edit(self, *edits, name="apply", **more):
        """Each edit is a layer's path with dots, a setting, and its value."""
        listed = [
            {"layer": layer.split(".") if layer else [], "key": key, "value": value}
            for layer, key, value in edits
        ]
        return self.call(
            name, **{"revision": self.call("state").json["revision"], "edits": listed} | more
        )


@contextlib.contextmanager
def screen_for(file):
    command = [ROOT / "dist/tokenwright", "ui", file, "--no-open"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Screen(process.stdout.readline().strip())
        finally:
            process.kill()
