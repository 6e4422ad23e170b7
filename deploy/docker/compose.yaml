# Three nodes with TLS, on one machine. docs/containers.md says how to use it.
name: tarn

x-container: &container
  image: tarn:local
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  restart: unless-stopped
  stop_grace_period: 90s
  depends_on:
    setup: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, curl, --fail, --silent, --cacert, /etc/tarn/ca.pem, "https://localhost:7700/readyz"]
    interval: 5s
    start_period: 60s

services:
  setup:
    <<: *container
    command: [deploy, /etc/tarn, "tarn-1,localhost", "tarn-2,localhost", "tarn-3,localhost"]
    volumes: ["settings:/etc/tarn"]

  tarn-1:
    <<: *node
    hostname: tarn-1
    command: [serve, --config, /etc/tarn/tarn-1/node.toml]
    volumes: ["settings:/etc/tarn:ro", "data-1:/var/lib/tarn", "keys-1:/var/lib/tarn-keys"]
    ports: ["127.0.0.1:7700:7700"]

  tarn-2:
    <<: *node
    hostname: tarn-2
    command: [serve, --config, /etc/tarn/tarn-2/node.toml]
    volumes: ["settings:/etc/tarn:ro", "data-2:/var/lib/tarn", "keys-2:/var/lib/tarn-keys"]

  tarn-3:
    <<: *node
    hostname: tarn-3
    command: [serve, --config, /etc/tarn/tarn-3/node.toml]
    volumes: ["settings:/etc/tarn:ro", "data-3:/var/lib/tarn", "keys-3:/var/lib/tarn-keys"]

  credentials:
    <<: *container
    entrypoint:
      - sh
      - -c
      - cd /etc/tarn && umask 077 && tarn credentials --config tarn-1/node.toml > new && mv new client.toml
    volumes: ["settings:/etc/tarn"]
    depends_on:
      tarn-1: {condition: service_healthy}

  client:
    <<: *container
    profiles: [client]
    environment: {TARN_CONFIG: /etc/tarn/client.toml}
    command: [status]
    volumes: ["settings:/etc/tarn:ro"]
    depends_on:
      credentials: {condition: service_completed_successfully}

volumes:
  settings:
  data-1:
  data-2:
  data-3:
  keys-1:
  keys-2:
  keys-3:
