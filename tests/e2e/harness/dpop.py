"""A client's DPoP key, and the proofs that it makes."""

import base64
import hashlib
import secrets
import time

import jwt

from .configs import jwks, private_key


def proof(method, url, token=None, algorithm="ES256"):
    claims = {"jti": secrets.token_hex(12), "htm": method, "htu": url, "iat": int(time.time())}
    if token:
        digest = hashlib.sha256(token.encode()).digest()
        claims["ath"] = base64.urlsafe_b64encode(digest).rstrip(b"=").decode()
    header = {"typ": "dpop+jwt", "jwk": jwks(algorithm)["keys"][0]}
    return jwt.encode(claims, private_key(algorithm), algorithm, header)


def for_login(url="https://auth.example.com/token", algorithm="ES256"):
    return {"dpop": proof("POST", url, algorithm=algorithm)}


def for_call(token, url="https://auth.example.com/api", algorithm="ES256"):
    return {"authorization": f"DPoP {token}", "dpop": proof("GET", url, token, algorithm)}
