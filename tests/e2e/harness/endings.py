"""Callers who log in and end tokens, and who know at each step which of their tokens must work."""

import collections
import time
from dataclasses import dataclass

from .configs import SECRET

CACHE = 0.2
USERS = ["revoked-1", "revoked-2", "limited-1", "limited-2"]


def with_endings(config):
    """Adds `revoke_all`, a guard, and endpoints for plain JWTs and for at most two logins."""
    return config | {
        "clients": [*config["clients"], {"id": "admin", "secret": SECRET, "can_revoke_all": True}],
        "users": [*config["users"], *({"name": it, "password": SECRET} for it in USERS)],
        "endpoints": [
            *config["endpoints"],
            {"path": "/plain", "mode": "issue", "token": {"refresh": False}},
            {"path": "/limited", "mode": "issue", "token": {"max_logins": 2}},
            {"path": "/revoke-all", "mode": "revoke_all"},
            {"path": "/api", "mode": "guard", "cache": f"{int(CACHE * 1000)}ms"},
        ],
    }


@dataclass
class Login:
    token: str
    ended_at: float = None
    may_have_ended: bool = False


class Caller:
    """One of `USERS`. `checked` counts the answers that were certain, by whether the token worked."""

    def __init__(self, user, rng):
        self.user, self.rng, self.logins, self.checked = user, rng, [], collections.Counter()
        self._failed_at = float("-inf")

    def step(self, envoy):
        is_limited = self.user.startswith("limited")
        step = self.rng.choices(["login", "end", "check"], [6, 0 if is_limited else 1, 12])[0]
        if step == "end":
            self._revoke_all(envoy)
        elif step == "check" and self.logins:
            self.check(envoy, self.rng.choice(self.logins[-6:]))
        elif is_limited:
            self._log_in_within_limit(envoy)
        else:
            self._log_in(envoy, self.rng.choice(["/token", "/plain"]))

    def check(self, envoy, login):
        start = time.monotonic()
        status = envoy.call("/api", login.token).status
        assert status in (200, 401, 503)
        if status != 503 and login.ended_at and start > login.ended_at + CACHE:
            assert status == 401, f"a token of {self.user} works after its end"
            self.checked[False] += 1
        elif status != 503 and not login.may_have_ended:
            assert status == 200, f"a login of {self.user} was lost"
            self.checked[True] += 1

    def _log_in(self, envoy, path):
        response = envoy.token(path, user=self.user)
        assert response.status in (200, 503)
        if response.status == 200:
            self.logins.append(Login(response.json["access_token"]))
        return response.status == 200

    def _revoke_all(self, envoy):
        status = envoy.post("/revoke-all", {"username": self.user}, client="admin").status
        assert status in (200, 503)
        self._end(self.logins, is_certain=status == 200)
        # etcd may yet apply a failed one, whose time is up to 1.25 s after its start.
        time.sleep(0 if status == 200 else 1.3)
        self._log_in(envoy, "/plain")

    def _log_in_within_limit(self, envoy):
        if not self._log_in(envoy, "/limited"):
            self._failed_at = time.monotonic()
            return self._end(self.logins, is_certain=False)
        self._end(self.logins[:-2], is_certain=True)
        # The record of a failed login counts until it has been cleaned up.
        if time.monotonic() < self._failed_at + 10:
            self._end(self.logins[:-1], is_certain=False)

    def _end(self, logins, is_certain):
        for login in logins:
            login.may_have_ended = True
            login.ended_at = login.ended_at or (time.monotonic() if is_certain else None)
