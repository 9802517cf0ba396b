"""django-oauth-toolkit as it comes, for gunicorn. Its database is the file that $DATABASE names."""

import json
import os
import time

import django
from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db import connections
from django.http import HttpResponse, JsonResponse
from django.urls import include, path

settings.configure(
    SECRET_KEY="for-tests",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    USE_TZ=True,
    MIDDLEWARE=["django.middleware.common.CommonMiddleware"],  # for content-length
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["DATABASE"]}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],  # for speed alone
    OAUTH2_PROVIDER={
        "SCOPES": {name: name for name in ("read", "write", "admin")},
        "ACCESS_TOKEN_EXPIRE_SECONDS": 3600,
    },
)
django.setup()
call_command("migrate", verbosity=0)


def populate(secret):
    from django.contrib.auth.models import User
    from oauth2_provider.models import Application

    user = User.objects.create_user("ada", password=secret)
    User.objects.create_user("zoë", password='"\\ &é')
    client = Application.objects.create(
        client_id="app",
        client_secret=secret,
        client_type="confidential",
        authorization_grant_type="password",
        user=user,
    )
    # The toolkit gives a client one grant type, and the tests' clients use two.
    type(client).allows_grant_type = lambda *_: True


populate(os.environ["SECRET"])
connections.close_all()  # gunicorn forks next, and SQLite's must not be shared


def check_user(request):
    """As a `user_service`. Some names stand for its bad days."""
    from django.contrib.auth import authenticate

    given = json.loads(request.body)
    if request.headers.get("x-api-key") != os.environ["SECRET"] or given["username"] == "crash":
        return HttpResponse(status=500)
    if given["username"] == "nonsense":
        return HttpResponse("<html>Welcome</html>")
    if given["username"] == "slow":
        time.sleep(1.2)
        return JsonResponse({"roles": ["read"]})
    user = authenticate(username=given["username"], password=given["password"])
    return JsonResponse({"roles": ["read"]}) if user else HttpResponse(status=401)


urlpatterns = [path("o/", include("oauth2_provider.urls")), path("check", check_user)]
application = get_wsgi_application()
