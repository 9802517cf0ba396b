"""Usage: trim_exports.py IN.wasm OUT.wasm

The SDK exports every callback, and Envoy calls each one that is exported, on every request. Entering
the VM costs more than anything the filter does for other traffic, so two that it never uses go.
"""

import sys
from pathlib import Path

UNUSED = {b"proxy_on_done", b"proxy_on_log"}
HEADER_SIZE = 8
EXPORT_SECTION = 7


def read_number(data: bytes, at: int) -> tuple[int, int]:
    """An unsigned LEB128 number, and the position after it."""
    value = shift = 0
    while True:
        value |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if data[at - 1] < 0x80:
            return value, at


def number(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + number(value >> 7)


def trim_section(section: bytes) -> bytes:
    count, at = read_number(section, 0)
    kept = []
    for _ in range(count):
        length, name = read_number(section, at)
        _index, end = read_number(section, name + length + 1)  # after the name and the kind
        if section[name : name + length] not in UNUSED:
            kept.append(section[at:end])
        at = end
    if len(kept) != count - len(UNUSED):
        raise ValueError("the SDK's exports have changed")
    return number(len(kept)) + b"".join(kept)


def trim(module: bytes) -> bytes:
    at = HEADER_SIZE
    while True:
        size, start = read_number(module, at + 1)
        if module[at] == EXPORT_SECTION:
            section = trim_section(module[start : start + size])
            return module[: at + 1] + number(len(section)) + section + module[start + size :]
        at = start + size


if __name__ == "__main__":
    # In one step, since an Envoy may be starting from the old file.
    draft = Path(sys.argv[2] + ".new")
    draft.write_bytes(trim(Path(sys.argv[1]).read_bytes()))
    draft.replace(sys.argv[2])
