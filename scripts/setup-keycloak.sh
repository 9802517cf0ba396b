#!/usr/bin/env bash
# Leaves Keycloak in .tools/keycloak, built for the tests. It needs Maven, and Java 17 or later.
set -euo pipefail
cd "$(dirname "$0")/.."
version=26.7.3
sha256=77657f30b7e90d70f727712ce1c967f430fd6a5e9f458d32d8c6df0635345f47

command -v mvn >/dev/null || {
  echo "The tests against Keycloak need Maven and Java. Install them, then try again." >&2
  exit 1
}
download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT
mvn --quiet --batch-mode dependency:copy -DoutputDirectory="$download" \
  -Dartifact="org.keycloak:keycloak-quarkus-dist:$version:tar.gz"
archive=$download/keycloak-quarkus-dist-$version.tar.gz
echo "$sha256  $archive" | sha256sum --check --quiet

rm -rf .tools/keycloak
mkdir -p .tools/keycloak
tar -xzf "$archive" --strip-components 1 -C .tools/keycloak
.tools/keycloak/bin/kc.sh build --db=dev-file --https-client-auth=request
touch .tools/keycloak/built
