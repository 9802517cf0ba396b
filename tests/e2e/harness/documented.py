"""The configurations in a manual."""

import json
import re

from .configs import SECRET, issuing, pem


def configurations_in(pages):
    """A block without endpoints is a part of a configuration."""
    texts = (page.read_text() for page in pages)
    blocks = [
        json.loads(it) for text in texts for it in re.findall(r"```json\n(.*?)```", text, re.S)
    ]
    return [block if "endpoints" in block else issuing(**block) for block in blocks]


def environment_for(configs):
    """A name such as SIGNING_KEY may stand for keys of several algorithms, so each gets its own."""
    env = {name: SECRET for name in re.findall(r'"env": "(\w+)"', json.dumps(configs))}
    for key in (key for config in configs for key in config.get("keys", [])):
        if isinstance(key["key"], dict):
            key["key"]["env"] += "_" + key["algorithm"]
            env[key["key"]["env"]] = pem(key["algorithm"])
    return env
