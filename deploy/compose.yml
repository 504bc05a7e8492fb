# Untested: it has never been run. Four nodes and etcd on one machine, without logins, for a trial:
#   FACSTORE_CLUSTER_SECRET=$(openssl rand -base64 32) docker compose --file deploy/compose.yml up
# Flight SQL is then at 127.0.0.1:50051, and the console at http://127.0.0.1:50080.
x-node: &node
  image: facstore
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: on-failure
  depends_on: [etcd]
  environment:
    FACSTORE_CLUSTER_SECRET: ${FACSTORE_CLUSTER_SECRET:?set it to a long random text}
    FACSTORE_ETCD: http://etcd:2379
    FACSTORE_CODE: 2+1
    FACSTORE_LISTEN: 0.0.0.0:50051
    FACSTORE_PEER_LISTEN: 0.0.0.0:50052
    FACSTORE_HTTP_LISTEN: 0.0.0.0:50080
    FACSTORE_ALLOW_ANONYMOUS: "true"

services:
  etcd:
    build:
      dockerfile_inline: |
        FROM debian:trixie-slim
        RUN apt-get update && apt-get install -y --no-install-recommends etcd-server
    command: >
      etcd --data-dir /etcd --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    volumes: [etcd:/etcd]
  node0:
    <<: *node
    command: serve --peer-advertise node0:50052
    volumes: ["node0:/var/lib/facstore"]
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:50080:50080"]
  node1:
    <<: *node
    command: serve --peer-advertise node1:50052
    volumes: ["node1:/var/lib/facstore"]
  node2:
    <<: *node
    command: serve --peer-advertise node2:50052
    volumes: ["node2:/var/lib/facstore"]
  node3:
    <<: *node
    command: serve --peer-advertise node3:50052
    volumes: ["node3:/var/lib/facstore"]

volumes: { etcd: {}, node0: {}, node1: {}, node2: {}, node3: {} }
