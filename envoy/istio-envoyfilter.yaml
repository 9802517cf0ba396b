# Tokenwright in the sidecars of the pods labelled app=auth, for inbound traffic only.
# It needs Istio 1.27 or later. docs/istio.md shows how the module and the two
# variables reach the sidecar.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: tokenwright
  namespace: default
spec:
  workloadSelector:
    labels:
      app: auth
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: envoy.filters.http.router
      patch:
        operation: INSERT_BEFORE
        value:
          name: tokenwright
          typed_config:
            # In any other form, Istio 1.27 drops allow_on_headers_stop_iteration.
            "@type": type.googleapis.com/udpa.type.v1.TypedStruct
            type_url: type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
            value:
              config:
                name: tokenwright
                failure_policy: FAIL_CLOSED
                allow_on_headers_stop_iteration: true
                vm_config:
                  vm_id: tokenwright
                  runtime: envoy.wasm.runtime.v8
                  code:
                    local:
                      filename: /var/local/lib/tokenwright/plugin.wasm
                  environment_variables:
                    host_env_keys: [SIGNING_KEY, BILLING_SECRET]
                configuration:
                  "@type": type.googleapis.com/google.protobuf.StringValue
                  value: |
                    {
                      "issuer": "https://auth.example.com",
                      "keys": [{"id": "2026-a", "algorithm": "ES256", "key": {"env": "SIGNING_KEY"}}],
                      "response": {"expires_in": {"unit": "seconds"}},
                      "clients": [
                        {"id": "billing", "secret": {"env": "BILLING_SECRET"}, "roles": ["read", "write"]}
                      ],
                      "endpoints": [
                        {"path": "/oauth/token", "mode": "issue"},
                        {"path": "/.well-known/jwks.json", "mode": "jwks"},
                        {"path": "/realms/*/protocol/openid-connect/token", "mode": "rewrite",
                         "response": {"access_token": {"name": "accessToken"}}}
                      ]
                    }
