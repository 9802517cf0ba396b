"""What a client and its user's browser do at an authorization server."""

import base64
import hashlib
import html
import re
from urllib.parse import parse_qsl, urlencode, urlsplit

import jwt

from harness import SECRET, send
from servers import post

CALLBACK = "https://app.example.com/callback"
JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
DEVICE = "urn:ietf:params:oauth:grant-type:device_code"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
UMA = "urn:ietf:params:oauth:grant-type:uma-ticket"
VERIFIER = "a-code-verifier-" * 4


def unverified(token):
    return jwt.decode(token, options={"verify_signature": False})


class Browser:
    """It sends every request to `port`, whatever host a page names."""

    def __init__(self, port, user):
        self.port, self.cookies = port, {}
        self.answers = {"username": user, "password": SECRET, "accept": "Yes"}

    def visit(self, url):
        """Follows redirects and fills in forms. It gives what comes to `CALLBACK`, or else None."""
        form = None
        for _ in range(12):
            if url.startswith(CALLBACK):
                return dict(parse_qsl(urlsplit(url).fragment or urlsplit(url).query))
            response = self._load(url, form)
            url, form = response.headers.get("location"), None
            if not url:
                page = response.body.decode()
                if not (action := re.search(r'<form[^>]* action="([^"]+)"', page)):
                    return None
                hidden = re.findall(r'type="hidden"[^>]* name="(\w+)" value="([^"]*)"', page)
                url, form = html.unescape(action[1]), dict(hidden) | self.answers
        return None

    def _load(self, url, form):
        target = urlsplit(url)._replace(scheme="", netloc="").geturl()
        headers = {"cookie": "; ".join(map("=".join, self.cookies.items()))}
        if form:
            response = post(self.port, target, form, headers)
        else:
            response = send(self.port, "GET", target, headers.items())
        self.cookies |= re.findall(
            r"(?:^|, )([\w.]+)=([^;]*)", response.headers.get("set-cookie", "")
        )
        return response


class Client:
    """A client with a secret. `base` is the path of the server's /auth and /token."""

    def __init__(self, port, base, client_id):
        self.port, self.base, self.id = port, base, client_id
        # Both servers hold a DPoP proof to the request's own `Host`.
        self.token_url = f"http://auth.example.com{base}/token"

    def post(self, path, headers=None, **form):
        own = {"client_id": self.id, "client_secret": SECRET}
        return post(self.port, self.base + path, own | form, headers)

    def grant(self, grant_type, headers=None, **form):
        return self.post("/token", headers, grant_type=grant_type, **form)

    def password(self, user="ada", headers=None, **form):
        return self.grant("password", headers, username=user, password=SECRET, **form)

    def refresh(self, tokens, headers=None):
        return self.grant("refresh_token", headers, refresh_token=tokens["refresh_token"])

    def exchange(self, token, **form):
        return self.grant(EXCHANGE, subject_token=token, subject_token_type=ACCESS_TOKEN, **form)

    def authorize(self, browser=None, **query):
        challenge = base64.urlsafe_b64encode(hashlib.sha256(VERIFIER.encode()).digest())
        usual = {"client_id": self.id, "redirect_uri": CALLBACK, "response_type": "code"}
        usual |= {"code_challenge": challenge.rstrip(b"="), "code_challenge_method": "S256"}
        url = f"{self.base}/auth?{urlencode(usual | {'scope': 'openid'} | query)}"
        return (browser or Browser(self.port, "ada")).visit(url)

    def code_flow(self, browser=None, headers=None, **query):
        code = self.authorize(browser, **query)["code"]
        form = {"code": code, "redirect_uri": CALLBACK, "code_verifier": VERIFIER}
        return self.grant("authorization_code", headers, **form)

    def device_flow(self, scope="openid"):
        started = self.post("/auth/device", scope=scope).json
        Browser(self.port, "ada").visit(started["verification_uri_complete"])
        return self.grant(DEVICE, device_code=started["device_code"])
