"""The audit records in an Envoy's log, which needs `manager=LOGGED`."""

import json
import re
import uuid

from .envoy import AUDIT_LOG, eventually

_FORMAT = {"inline_string": "%REQ(x-mark)% %FILTER_STATE(wasm.tokenwright.audit:PLAIN)%\n"}
_SETTINGS = AUDIT_LOG["typed_config"] | {"log_format": {"text_format_source": _FORMAT}}
LOGGED = {"access_log": [AUDIT_LOG | {"typed_config": _SETTINGS}]}


def mark():
    """A header by which `record_of` finds a request's record."""
    return {"x-mark": uuid.uuid4().hex}


def record_of(envoy, marked):
    return json.loads(eventually(lambda: re.search(marked["x-mark"] + " (.*)\n", envoy.log))[1])
