"""A user can verify a release by building it again."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

from harness import ROOT


def test_another_folder_and_another_cargo_home_give_the_same_module(tmp_path):
    checkout, home = tmp_path / "another checkout", tmp_path / "another home"
    own_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    home.symlink_to(own_home)
    for folder in ("src", "scripts", "tests/core"):
        shutil.copytree(ROOT / folder, checkout / folder)
    for file in ("Cargo.toml", "Cargo.lock", "Makefile"):
        shutil.copy(ROOT / file, checkout)
    env = os.environ | {"CARGO_HOME": str(home), "CARGO_TARGET_DIR": str(tmp_path / "target")}
    subprocess.run(["make", "module"], cwd=checkout, env=env, check=True)

    first, second = ((root / "dist/tokenwright.wasm").read_bytes() for root in (ROOT, checkout))
    assert hashlib.sha256(first).hexdigest() == hashlib.sha256(second).hexdigest()
    assert [path for path in (ROOT, own_home) if bytes(path) + b"/" in first] == []
