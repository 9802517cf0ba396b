"""Authlib as an authorization server, issuing the same RFC 9068 JWT as the filter.

Its one client is in memory and it stores nothing, which is as fast as it gets.
"""

import hmac
import os
from typing import Any

from authlib.integrations.flask_oauth2 import AuthorizationServer
from authlib.oauth2.rfc6749 import ClientMixin, grants
from authlib.oauth2.rfc9068 import JWTBearerTokenGenerator
from flask import Flask
from joserfc.jwk import ECKey, KeySet, OctKey

ALGORITHM = os.environ["ALGORITHM"]
KEYS = KeySet(
    [(OctKey if ALGORITHM == "HS256" else ECKey).import_key(os.environ["KEY"], {"kid": ALGORITHM})]
)


class Client(ClientMixin):
    def get_client_id(self) -> str:
        return "app"

    def get_allowed_scope(self, scope: str) -> str:
        return " ".join(name for name in scope.split() if name in ("read", "write"))

    def check_client_secret(self, secret: str) -> bool:
        return hmac.compare_digest(secret, os.environ["SECRET"])

    def check_endpoint_auth_method(self, method: str, endpoint: str) -> bool:
        return method == "client_secret_basic"

    def check_grant_type(self, grant_type: str) -> bool:
        return grant_type == "client_credentials"


class Generator(JWTBearerTokenGenerator):
    def get_jwks(self) -> KeySet:
        return KEYS

    def get_audiences(self, client: Client, user: None, scope: str) -> str:
        return os.environ["ISSUER"]


def token() -> Any:
    return server.create_token_response()


application = Flask(__name__)
application.add_url_rule("/token", view_func=token, methods=["POST"])
server = AuthorizationServer(application, {"app": Client()}.get, lambda *_: None)
server.register_grant(grants.ClientCredentialsGrant)
server.register_token_generator(
    "default", Generator(os.environ["ISSUER"], ALGORITHM, expires_generator=lambda *_: 3600)
)
