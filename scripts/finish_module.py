"""Usage: finish_module.py IN.wasm OUT.wasm

Three changes to the SDK's exports, which safe Rust cannot make.

The SDK exports every callback, and Envoy calls each one that is exported, on every request. Entering
the VM costs more than anything the filter does for other traffic, so two that it never uses go.

If a response that the filter writes is over a buffer's limit, Envoy ends the stream in the middle of
that write, and calls `proxy_on_delete`. The SDK panics when it is entered a second time, so a guard
puts such a call off until the next one.

The SDK's only pause on headers lets some hosts go on reading the body into a buffer, and answer 413
when that is full. An API call that waits at a guard needs the ABI's StopAllIterationAndWatermark, so
after a pause the filter is asked whether it meant that (`DOES_THE_BODY_WAIT` in src/host/stream.rs).
"""

import sys
from pathlib import Path

UNUSED = {b"proxy_on_done", b"proxy_on_log"}
DELETE, HEADERS = b"proxy_on_delete", b"proxy_on_request_headers"
HEADER_SIZE = 8
IMPORTS, FUNCTIONS, GLOBALS, EXPORTS, CODE = 2, 3, 6, 7, 10

IF, END, RETURN, CALL = b"\x04\x40", b"\x0b", b"\x0f", b"\x10"
ARGUMENT, GET, SET, CONST, NOT_EQUAL = b"\x20\x00", b"\x23", b"\x24", b"\x41", b"\x47"
MUTABLE_I32 = b"\x7f\x01"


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


def read_sections(module: bytes) -> list[tuple[int, bytes]]:
    sections, at = [], HEADER_SIZE
    while at < len(module):
        size, start = read_number(module, at + 1)
        sections.append((module[at], module[start : start + size]))
        at = start + size
    return sections


def read_exports(section: bytes) -> dict[bytes, tuple[int, int]]:
    """Each name's kind and index."""
    exports = {}
    count, at = read_number(section, 0)
    for _ in range(count):
        length, name = read_number(section, at)
        index, at = read_number(section, name + length + 1)
        exports[section[name : name + length]] = section[name + length], index
    return exports


def appended(section: bytes, entry: bytes) -> bytes:
    count, at = read_number(section, 0)
    return number(count + 1) + section[at:] + entry


def guard(globals_: bytes, delete: int) -> bytes:
    """The code of the guard. It keeps the stream that it has put off in a new global."""
    count, at = read_number(globals_, 0)
    if not globals_[at:].startswith(MUTABLE_I32 + CONST):
        raise ValueError("the first global is not the stack pointer")
    # The stack is at its start unless another callback is under way.
    start = globals_[at + 2 : read_number(globals_, at + 3)[1]]
    put_off, call = number(count), CALL + number(delete)
    steps = [
        b"\x00",  # no locals
        GET + b"\x00" + start + NOT_EQUAL + IF + ARGUMENT + SET + put_off + RETURN + END,
        GET + put_off + IF + GET + put_off + call + CONST + b"\x00" + SET + put_off + END,
        ARGUMENT + call + END,
    ]
    return b"".join(steps)


def ask_after_pause(on_headers: int) -> bytes:
    """Continue is 0, a pause is 1, and the pause that stops everything is 4."""
    call = CALL + number(on_headers)
    steps = [
        b"\x00",  # no locals
        ARGUMENT + b"\x20\x01\x20\x02" + call + IF,
        ARGUMENT + CONST + b"\x7f" + CONST + b"\x00" + call,  # a count of -1
        IF + CONST + b"\x04" + RETURN + END,
        CONST + b"\x01" + RETURN + END,
        CONST + b"\x00" + END,
    ]
    return b"".join(steps)


def finish(module: bytes) -> bytes:
    sections = read_sections(module)
    old = dict(sections)
    exports = read_exports(old[EXPORTS])
    for name in UNUSED:
        del exports[name]
    # Every import is a function, and those come first in the numbering.
    imported = read_number(old[IMPORTS], 0)[0]
    functions, bodies = old[FUNCTIONS], old[CODE]
    wrappers = {
        DELETE: guard(old[GLOBALS], exports[DELETE][1]),
        HEADERS: ask_after_pause(exports[HEADERS][1]),
    }
    for name, code in wrappers.items():
        defined, at = read_number(functions, 0)
        kind, wrapped = exports[name]
        signature = 0
        for _ in range(wrapped - imported + 1):
            signature, at = read_number(functions, at)
        exports[name] = kind, imported + defined
        functions = appended(functions, number(signature))
        bodies = appended(bodies, number(len(code)) + code)
    entries = (
        number(len(name)) + name + bytes([kind]) + number(index)
        for name, (kind, index) in exports.items()
    )
    new = {
        FUNCTIONS: functions,
        GLOBALS: appended(old[GLOBALS], MUTABLE_I32 + CONST + b"\x00" + END),
        EXPORTS: number(len(exports)) + b"".join(entries),
        CODE: bodies,
    }
    changed = ((kind, new.get(kind, section)) for kind, section in sections)
    return module[:HEADER_SIZE] + b"".join(
        bytes([kind]) + number(len(section)) + section for kind, section in changed
    )


if __name__ == "__main__":
    # In one step, since an Envoy may be starting from the old file.
    draft = Path(sys.argv[2] + ".new")
    draft.write_bytes(finish(Path(sys.argv[1]).read_bytes()))
    draft.replace(sys.argv[2])
