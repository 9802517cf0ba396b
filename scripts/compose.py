"""What the demo and the tests share of Docker Compose."""

import functools
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path


@functools.cache
def command() -> tuple[str, ...]:
    """`docker compose` where there is that, else `docker-compose`."""
    if shutil.which("docker"):
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True)
        if plugin.returncode == 0:
            return ("docker", "compose")
    if shutil.which("docker-compose"):
        return ("docker-compose",)
    raise RuntimeError("neither `docker compose` nor `docker-compose` is installed")


def write_env_file(path: Path, variables: Mapping[str, str]) -> None:
    """One line a variable, for its owner alone. The filter reads PEM with escaped newlines."""
    path.touch(mode=0o600)
    lines = (f"{name}={value}".strip().replace("\n", "\\n") for name, value in variables.items())
    path.write_text("".join(f"{line}\n" for line in lines))


def read_env_file(path: Path) -> dict[str, str]:
    return dict(line.split("=", 1) for line in path.read_text().splitlines())
