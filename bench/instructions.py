"""The instructions that Envoy runs for one request, counted by callgrind.

Unlike CPU time, they hardly vary between runs, so a small change shows.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from contestants import Field
from harness import NEWEST, Host, rendered_filter, wasm_filter
from measure import Load, post
from workloads import GUARD, issuing_at, main_config, reshaping

REQUESTS = 1984  # a whole number of passes over the connections
WARM_UP = 320

# V8 writes its code at run time, which callgrind must be told to look for.
WRAPPER = """#!/bin/sh
exec valgrind -q --tool=callgrind --instr-atstart=no --smc-check=all-non-file \\
  --callgrind-out-file="$COUNTS/%p" "$UNCOUNTED_ENVOY" "$@"
"""


def per_request(load: Any, folder: Path) -> str:
    def control(*flags: str) -> None:
        command = ["callgrind_control", *flags, str(load.server.pid)]
        subprocess.run(command, check=True, capture_output=True)

    control("--instr=on")
    load(120, WARM_UP)
    control("--zero")
    load(300, REQUESTS)
    control("--dump")
    [dump] = folder.glob(f"{load.server.pid}.*")
    [total] = re.findall(r"^totals: (\d+)", dump.read_text(), re.MULTILINE)
    dump.unlink()
    return f"{round(int(total) / REQUESTS, -3):,.0f}"


def measure() -> list[tuple[str, str, str]]:
    if not shutil.which("valgrind"):
        raise RuntimeError("counting instructions needs valgrind")
    with ExitStack() as stack:
        field, folder = Field(stack), Path(stack.enter_context(tempfile.TemporaryDirectory()))
        wrapper = folder / "envoy"
        wrapper.write_text(WRAPPER)
        wrapper.chmod(0o755)
        os.environ |= {
            "COUNTS": str(folder),
            "UNCOUNTED_ENVOY": NEWEST.path,
            "COUNTED_ENVOY": str(wrapper),
        }

        def counted(*filters: Any) -> Any:
            return field.envoy(list(filters), Host("COUNTED_ENVOY"))

        plain, main = counted(), counted(wasm_filter(main_config()))
        floor = counted(wasm_filter(field.token_body, module=".tools/floor.wasm"))
        alone = counted(rendered_filter(main_config() | {"endpoints": [GUARD]}))
        loads: dict[str, Callable[[float], Any]] = {
            "plain proxying": field.calling(plain),
            "a warm guard, rendered alone": field.calling(alone),
            "a warm guard, beside token endpoints": field.calling(main),
            "issuing HS256": issuing_at(main, "HS256"),
            "the floor filter's answer": issuing_at(floor, "HS256"),
            "reshaping": reshaping(main, "/reshape"),
            "the floor filter's reshaping": Load(floor, post("/reshape")),
            "upstream.reuse": Load(main, post("/kept")),
        }
        return [
            (f"Instructions for {name}", per_request(it, folder), "") for name, it in loads.items()
        ]
