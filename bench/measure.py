"""Putting load on a server, with the server on one core and all else on another."""

import contextlib
import json
import os
import re
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from harness import FORM, ROOT, SECRET, basic

LOAD = str(ROOT / ".tools/load")
SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
ROUNDS = 11
UNLIMITED = 10**8
GRANT = "grant_type=client_credentials&scope=read"


@dataclass
class Sample:
    rate: float
    p50: float | None = None  # in milliseconds
    p99: float | None = None
    cpu: float | None = None  # Envoy's, in microseconds for each request


@contextlib.contextmanager
def on_core(core: int) -> Iterator[None]:
    """Processes that start in this block inherit the core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextlib.contextmanager
def running(command: list[str], core: int, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    with on_core(core):
        process = subprocess.Popen(command, text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def post(path: str, form: str = GRANT, client: str | None = "app") -> str:
    login = f"authorization: {basic(client, SECRET)}\r\n" if client else ""
    return f"POST {path} HTTP/1.1\r\nhost: bench\r\n{login}content-type: {FORM}\r\n\r\n{form}"


@dataclass
class Load:
    """Every answer must contain `expected`, and the last one must pass `check` as well."""

    server: Any  # an Envoy, or a port
    request: str
    expected: str = '"scope":"read"'
    check: Callable[[dict[str, Any]], bool] = bool
    refresh: str | None = None
    connections: int = 32

    def command(self, seconds: float, count: int = UNLIMITED) -> list[str]:
        numbers = map(
            str, [getattr(self.server, "port", self.server), self.connections, seconds, count]
        )
        return [LOAD, "send", *numbers, self.expected, self.request, *filter(None, [self.refresh])]

    def __call__(self, seconds: float, count: int = UNLIMITED) -> Sample:
        start = getattr(self.server, "cpu", 0)
        with on_core(LOAD_CORE):
            output = subprocess.check_output(self.command(seconds, count), text=True)
        spent = getattr(self.server, "cpu", 0) - start
        answers, rate, p50, p99, body = output.split(" ", 4)
        if count != UNLIMITED and int(answers) < count:
            raise RuntimeError(f"only {answers} of {count} requests were answered in time")
        if not self.check(json.loads(body)):
            raise RuntimeError(f"a wrong answer: {body}")
        return Sample(float(rate), float(p50), float(p99), spent * 1e6 / int(answers) or None)


def openssl_rsa(_seconds: float) -> Sample:
    with on_core(SERVER_CORE):
        command = ["openssl", "speed", "-mr", "-elapsed", "-seconds", "1", "rsa2048"]
        output = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    return Sample(float(re.findall(r"\+F2:\d+:2048:([\d.]+)", output)[0]))
