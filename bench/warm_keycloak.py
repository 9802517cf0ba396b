"""Real Keycloak, issuing RS256 tokens once its compiler has settled."""

import os
from contextlib import ExitStack
from typing import Any

import jwt

from measure import SERVER_CORE, Load, post
from realms import client, create_realm
from servers import Keycloak

TOKEN_PATH = "/realms/bench/protocol/openid-connect/token"
WARM_UP_SECONDS = 15


def logins(server: Any) -> Load:
    """`server` is Keycloak's port, or an Envoy in front of it."""

    def is_rs256(body: dict[str, Any]) -> bool:
        header = jwt.get_unverified_header(body["access_token"])
        return header["alg"] == "RS256" and "read" in body["scope"].split()

    return Load(server, post(TOKEN_PATH), "access_token", is_rs256, connections=4)


def start_warm(stack: ExitStack) -> int:
    """Returns its port. It warms up on both cores, and then moves to the one that Envoy has."""
    keycloak = stack.enter_context(Keycloak(optimises=True))
    create_realm(keycloak, "bench", [client("app")], ["read"])
    load, rates = logins(keycloak.port), [0.0] * 3
    # It is warm when three rounds have brought no gain, or after five minutes.
    while len(rates) < 8 or (max(rates[-3:]) > 1.03 * max(rates[:-3]) and len(rates) < 23):
        rates.append(load(WARM_UP_SECONDS).rate)
    for thread in os.listdir(f"/proc/{keycloak.pid}/task"):
        os.sched_setaffinity(int(thread), {SERVER_CORE})
    load(WARM_UP_SECONDS)
    return int(keycloak.port)
