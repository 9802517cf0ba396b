# Two Envoys that share their token families through etcd, on 127.0.0.1:10000 and :10002.
# Run `make run` once first: it builds the module and leaves secrets in ../.demo.
# Set ETCD_IMAGE to an image of etcd 3.5 or later that has /usr/local/bin/etcd.
x-envoy: &envoy
  image: ${ENVOY_IMAGE:-envoyproxy/envoy:v1.40.0}
  command: [--config-path, /etc/tokenwright/fleet.yaml, --concurrency, "2", --disable-hot-restart]
  working_dir: /opt/tokenwright
  env_file: ${TOKENWRIGHT_DIR:-../.demo}/secrets.env
  volumes:
    - ../dist:/opt/tokenwright/dist:ro
    - ./fleet.yaml:/etc/tokenwright/fleet.yaml:ro
  depends_on: [etcd]

services:
  first:
    <<: *envoy
    ports: ["127.0.0.1:${PORT:-10000}:10000"]
  second:
    <<: *envoy
    ports: ["127.0.0.1:${SECOND_PORT:-10002}:10000"]

  # Reachable on this file's own network alone, and so without authentication.
  etcd:
    image: ${ETCD_IMAGE:?set ETCD_IMAGE to an image of etcd 3.5 or later}
    entrypoint: [/usr/local/bin/etcd]
    command:
      - --data-dir=/data
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://etcd:2379
      - --auto-compaction-retention=1h
    volumes: ["etcd:/data"]

volumes:
  etcd:
