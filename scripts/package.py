"""Leaves a release's tarball and OCI image in dist/. The same build gives the same bytes."""

import gzip
import hashlib
import io
import json
import platform
import subprocess
import tarfile
from collections.abc import Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DIST = ROOT / "dist"
COMMAND = DIST / "tokenwright"
OCI = "application/vnd.oci.image."
FIXED_TIME = 946_684_800  # tar warns of 1970 itself

Files = Mapping[str, bytes]


def main() -> None:
    version = subprocess.check_output([COMMAND, "--version"], text=True).split()[-1]
    name = f"tokenwright-{version}"
    module = (DIST / "tokenwright.wasm").read_bytes()
    texts = [ROOT / "README.md", ROOT / "LICENSE", *ROOT.glob("docs/*"), *ROOT.glob("envoy/*")]
    files = {
        "tokenwright": COMMAND.read_bytes(),
        "tokenwright.wasm": module,
        "tokenwright.schema.json": subprocess.check_output([COMMAND, "schema"]),
        **{path.relative_to(ROOT).as_posix(): path.read_bytes() for path in texts},
        **{
            f"examples/{path.name}": path.read_bytes()
            for path in ROOT.glob("src/bin/*/starter-*.json")
        },
    }
    files["SHA256SUMS"] = checksums(files)
    system = f"{platform.system().lower()}-{platform.machine()}"
    archives = {
        f"{name}-{system}.tar.gz": compress(
            tar({f"{name}/{path}": data for path, data in files.items()})
        ),
        f"{name}-oci.tar": tar(image(module, version)),
    }
    for path, data in {**archives, "SHA256SUMS": checksums(archives)}.items():
        (DIST / path).write_bytes(data)
        print(f"Wrote dist/{path}")


def image(module: bytes, version: str) -> Files:
    """An OCI layout with one ordinary layer that holds /plugin.wasm.

    Istio and Envoy Gateway look for that name, and Kubernetes can mount such an image as a volume.
    """
    blobs: dict[str, bytes] = {}

    def blob(kind: str, data: bytes) -> dict[str, object]:
        blobs[f"blobs/sha256/{sha256(data)}"] = data
        return {"mediaType": OCI + kind, "digest": f"sha256:{sha256(data)}", "size": len(data)}

    layer = tar({"plugin.wasm": module})
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{sha256(layer)}"]}
    # The platform means nothing for Wasm, but registries and their clients expect a common one.
    config = {"architecture": "amd64", "os": "linux", "config": {}, "rootfs": rootfs}
    manifest = {
        "schemaVersion": 2,
        "mediaType": OCI + "manifest.v1+json",
        "config": blob("config.v1+json", json.dumps(config).encode()),
        "layers": [blob("layer.v1.tar+gzip", compress(layer))],
        "annotations": {"module.wasm.image/variant": "compat"},
    }
    entry = blob("manifest.v1+json", json.dumps(manifest).encode())
    entry["annotations"] = {"org.opencontainers.image.ref.name": version}
    index = json.dumps({"schemaVersion": 2, "manifests": [entry]}).encode()
    return {"oci-layout": b'{"imageLayoutVersion": "1.0.0"}', "index.json": index, **blobs}


def tar(files: Files) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for path, data in sorted(files.items()):
            entry = tarfile.TarInfo(path)
            entry.size, entry.mode = len(data), 0o755 if Path(path).name == COMMAND.name else 0o644
            entry.mtime = FIXED_TIME
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def compress(data: bytes) -> bytes:
    return gzip.compress(data, mtime=0)


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksums(files: Files) -> bytes:
    return "".join(f"{sha256(data)}  {path}\n" for path, data in sorted(files.items())).encode()


if __name__ == "__main__":
    main()
