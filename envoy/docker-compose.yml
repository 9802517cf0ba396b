# Envoy with Tokenwright. `make run-compose` fills ../.demo and starts it.
# TOKENWRIGHT_DIR names another folder with an envoy.yaml and a secrets.env.
services:
  envoy:
    image: ${ENVOY_IMAGE:-envoyproxy/envoy:v1.40.0}
    command:
      - --config-path
      - /etc/tokenwright/envoy.yaml
      - --concurrency
      - "${ENVOY_WORKERS:-2}"
      - --disable-hot-restart
    working_dir: /opt/tokenwright
    env_file: ${TOKENWRIGHT_DIR:-../.demo}/secrets.env
    volumes:
      - ../dist:/opt/tokenwright/dist:ro
      - ${TOKENWRIGHT_DIR:-../.demo}:/etc/tokenwright:ro
    ports:
      - "127.0.0.1:${PORT:-10000}:10000"
