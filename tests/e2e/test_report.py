"""`tokenwright report`, on logs as people have them."""

import gzip
import json
import subprocess
from pathlib import Path

import pytest

from harness import ROOT, tokenwright


def record(client="app", scope=None, outcome="issued", **more):
    usual = {"endpoint": "/token", "client": client, "user": None, "grant": None}
    fields = usual | {"requested_scope": scope, "granted_scope": None, "outcome": outcome} | more
    return json.dumps(fields, separators=(",", ":"))


def report(log, *flags):
    return tokenwright("report", *flags, config=log if isinstance(log, bytes) else log.encode())


def test_it_sums_up_by_endpoint_and_client():
    lines = [
        record(
            scope="read admin", outcome="rewritten", would="invalid_scope", reason="wrong_scope"
        ),
        record(scope="read", unit="milliseconds"),
        record("\x1b[2Jevil\n", outcome="invalid_client", reason="unknown_client"),
        record(None, outcome="no_token", endpoint="/api/**"),
        "[2027-01-15T08:00:00Z] GET /other 200 -",
    ]
    assert report("\n".join(lines)).stdout.splitlines() == [
        "/api/**",
        "  (no client): 1 request",
        "    refused       1 no_token",
        "/token",
        r"  \u{1b}[2Jevil\n: 1 request",
        "    refused       1 invalid_client (unknown_client)",
        "  app: 2 requests",
        "    would be      1 invalid_scope (wrong_scope)",
        "    asked for     admin (1), read (2)",
        "    milliseconds  1 token",
        "4 audit records, and 1 line without one.",
    ]


FORMS = {
    "after a likeness in the path": f"GET /{record('forged')} 200 {record()} more\r\n".encode(),
    "in a JSON string": json.dumps({"path": "/", "audit": record()}).encode(),
    "beside a likeness": json.dumps({"agent": record("forged"), "audit": record()}).encode(),
    "compressed and cut short": gzip.compress(record().encode() + b"\n")[:-4],
    "as a JSON object": json.dumps({"audit": json.loads(record())}, sort_keys=True).encode(),
    "through a collector": b"pod " + json.dumps({"log": json.dumps({"a": record()})}).encode(),
    "compressed": gzip.compress(record().encode()),
    "among junk": b"\xff\0\n" + b"x" * 3_000_000 + b'\n{"endpoint":1}\n\xe9 ' + record().encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_finds_the_record(form):
    groups = json.loads(report(FORMS[form], "--json").stdout)["groups"]
    assert [(it["client"], it["requests"]) for it in groups] == [("app", 1)]


def test_a_log_that_it_cannot_use_is_named_as_such():
    assert "there is no audit record" in report("GET / 200\n").stderr
    assert "UTF-16" in tokenwright("report", config=record().encode("utf-16"), status=2).stderr
    assert "cannot read missing" in tokenwright("report", "missing", status=2).stderr


def test_a_million_lines_of_ever_new_names_take_level_memory():
    command, line, sizes = [ROOT / "dist/tokenwright", "report"], record("c%d", "s%d") + "\n", []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for start in range(0, 1_000_000, 100_000):
            numbers = range(start, start + 100_000)
            process.stdin.write("".join(line % (n % 30_000, n) for n in numbers).encode())
            sizes.append(int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]))
        assert b"1000000 audit records" in process.communicate()[0]
    assert sizes[-1] < 1.05 * sizes[2]
