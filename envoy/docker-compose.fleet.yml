# Two Envoys that share their token families through three etcd members, on 127.0.0.1:10000 and :10002.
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
  depends_on: [etcd-1, etcd-2, etcd-3]

# Reachable on this file's own network alone, and so without authentication.
x-etcd: &etcd
  image: ${ETCD_IMAGE:?set ETCD_IMAGE to an image of etcd 3.5 or later}
  entrypoint: [/usr/local/bin/etcd]
  command:
    - --data-dir=/data
    - --listen-client-urls=http://0.0.0.0:2379
    - --listen-peer-urls=http://0.0.0.0:2380
    - --initial-cluster=etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
    - --auto-compaction-retention=1h

services:
  first:
    <<: *envoy
    ports: ["127.0.0.1:${PORT:-10000}:10000"]
  second:
    <<: *envoy
    ports: ["127.0.0.1:${SECOND_PORT:-10002}:10000"]

  etcd-1:
    <<: *etcd
    environment: { ETCD_NAME: etcd-1, ETCD_ADVERTISE_CLIENT_URLS: "http://etcd-1:2379", ETCD_INITIAL_ADVERTISE_PEER_URLS: "http://etcd-1:2380" }
    volumes: ["etcd-1:/data"]
  etcd-2:
    <<: *etcd
    environment: { ETCD_NAME: etcd-2, ETCD_ADVERTISE_CLIENT_URLS: "http://etcd-2:2379", ETCD_INITIAL_ADVERTISE_PEER_URLS: "http://etcd-2:2380" }
    volumes: ["etcd-2:/data"]
  etcd-3:
    <<: *etcd
    environment: { ETCD_NAME: etcd-3, ETCD_ADVERTISE_CLIENT_URLS: "http://etcd-3:2379", ETCD_INITIAL_ADVERTISE_PEER_URLS: "http://etcd-3:2380" }
    volumes: ["etcd-3:/data"]

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
