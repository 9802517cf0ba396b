"""Unmodified clients, in both modes, with django-oauth-toolkit as the upstream."""

import os
import subprocess

import pytest
import requests_oauthlib
from authlib.integrations import requests_client as authlib
from oauthlib import oauth2

from harness import BUFFER, ROOT, SECRET, Envoy, Host, eventually, service

DJANGO = "/o/token/"
CONFIG = service(
    response={"expires_in": {"unit": "seconds"}},
    endpoints=[{"path": "/token", "mode": "issue"}, {"path": DJANGO, "mode": "rewrite"}],
)


# Django reads no chunked request, so where headers are not held it needs the buffer filter.
@pytest.fixture(scope="module", params=[Host("ENVOY"), Host("OLDEST_ENVOY", holds=False)], ids=str)
def envoy(request, django):
    host = request.param
    with Envoy(
        CONFIG, host, clusters={"upstream": django}, after=[] if host.holds else [BUFFER]
    ) as envoy:
        eventually(lambda: envoy.token(DJANGO, "read").status == 200, 60)
        yield envoy


@pytest.fixture(params=["/token", DJANGO])
def url(request, envoy, monkeypatch):
    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    return f"http://127.0.0.1:{envoy.port}{request.param}"


def summary(token):
    return token["token_type"], token["expires_in"], token["scope"]


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_authlib(url, method):
    client = authlib.OAuth2Session("app", SECRET, method, scope="read")
    assert summary(client.fetch_token(url, grant_type="client_credentials")) == (
        "Bearer",
        3600,
        "read",
    )
    login = client.fetch_token(url, username="ada", password=SECRET)
    assert client.refresh_token(url)["access_token"] != login["access_token"]
    with pytest.raises(authlib.OAuthError, match="invalid_scope"):
        client.fetch_token(url, grant_type="client_credentials", scope="admin")
    with pytest.raises(authlib.OAuthError, match="invalid_client"):
        authlib.OAuth2Session("app", "wrong", method).fetch_token(
            url, grant_type="client_credentials"
        )


def test_requests_oauthlib(url):
    backend = requests_oauthlib.OAuth2Session(
        client=oauth2.BackendApplicationClient("app"), scope=["write"]
    )
    assert summary(backend.fetch_token(url, client_secret=SECRET, scope=["write"])) == (
        "Bearer",
        3600,
        ["write"],
    )
    legacy = requests_oauthlib.OAuth2Session(
        client=oauth2.LegacyApplicationClient("app", scope=["read"])
    )
    login = legacy.fetch_token(url, username="ada", password=SECRET, client_secret=SECRET)
    assert legacy.refresh_token(url, auth=("app", SECRET))["access_token"] != login["access_token"]
    with pytest.raises(oauth2.InvalidGrantError):
        legacy.fetch_token(url, username="ada", password="wrong", client_secret=SECRET)


def test_the_oauth2_crate(url):
    command = [ROOT / os.environ["OAUTH2_CLIENT"], url, "app", SECRET, "ada", SECRET]
    assert subprocess.run(
        command, capture_output=True, text=True, check=True
    ).stdout.splitlines() == [
        'Some(3600s) Some([Scope("write")])',
        'Some(3600s) Some([Scope("read")])',
        'Some(3600s) Some([Scope("read")])',
        "invalid_scope",
    ]


def test_djangos_default_scopes_do_not_get_past_the_policy(envoy):
    withheld = envoy.token(DJANGO)
    assert (
        withheld.json["error"] == "server_error"
        and "wider than the policy" in withheld.json["error_description"]
    )
    envoy.update(CONFIG | {"scope": {"when_not_requested": "all"}})
    assert envoy.token(DJANGO).json["scope"] == "read write"
    envoy.update(
        CONFIG
        | {
            "endpoints": [
                {"path": DJANGO, "mode": "rewrite", "upstream": {"on_excess_scope": "report"}}
            ]
        }
    )
    assert envoy.token(DJANGO).json["scope"] == "read write admin"
    envoy.update(CONFIG)
