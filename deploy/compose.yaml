# Six nodes, PostgreSQL and two coordinators on one machine. See docs/operations.md.
# No command here formats a disk: a volume that has gone missing must not come back empty unnoticed.

x-service: &service
  image: raidpoly:1.1.0
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s

x-cluster: &cluster
  RAIDPOLY_CLUSTER_ID: ${RAIDPOLY_CLUSTER_ID:?write .env with raidpoly-coordinator secrets}

x-coordinator: &coordinator
  <<: *service
  command: [raidpoly-coordinator]
  environment:
    <<: *cluster
    RAIDPOLY_CLUSTER_SECRET: ${RAIDPOLY_CLUSTER_SECRET:?write .env with raidpoly-coordinator secrets}
    RAIDPOLY_ACCESS_KEY: ${RAIDPOLY_ACCESS_KEY:?write .env with raidpoly-coordinator secrets}
    RAIDPOLY_SECRET_KEY: ${RAIDPOLY_SECRET_KEY:?write .env with raidpoly-coordinator secrets}
    RAIDPOLY_METRICS_TOKEN: ${RAIDPOLY_METRICS_TOKEN:-}
    RAIDPOLY_CATALOG: postgresql://raidpoly@postgres:5432/raidpoly
    PGPASSWORD: ${POSTGRES_PASSWORD:?add a password to .env}
  depends_on:
    postgres: {condition: service_healthy}
  healthcheck:
    # podman splits each word of a test at its spaces.
    test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://127.0.0.1:9440/_ready')"]
    interval: 10s
    timeout: 5s

x-node-settings: &node-settings
  <<: *cluster
  RAIDPOLY_NODE_DISKS: /data
  RAIDPOLY_NODE_COORDINATORS: http://coordinator1:9440,http://coordinator2:9440
  RAIDPOLY_NODE_METRICS_TOKEN: ${RAIDPOLY_METRICS_TOKEN:-}

# Each node gets a secret of its own in place of the cluster's.
x-node: &node
  <<: *service
  healthcheck:
    test: [CMD, python, -c, "__import__('urllib.request').request.urlopen('http://127.0.0.1:9450/_ready')"]
    interval: 10s
    timeout: 5s

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: raidpoly
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?add a password to .env}
    volumes: ["catalog:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=raidpoly]
      interval: 2s
      retries: 30

  coordinator1:
    <<: *coordinator
    ports: ["127.0.0.1:9440:9440"]
  coordinator2:
    <<: *coordinator
    ports: ["127.0.0.1:9441:9440"]

  node1:
    <<: *node
    command: [raidpoly-node, --name=node1, "--advertise=http://node1:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE1_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk1:/data"]
  node2:
    <<: *node
    command: [raidpoly-node, --name=node2, "--advertise=http://node2:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE2_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk2:/data"]
  node3:
    <<: *node
    command: [raidpoly-node, --name=node3, "--advertise=http://node3:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE3_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk3:/data"]
  node4:
    <<: *node
    command: [raidpoly-node, --name=node4, "--advertise=http://node4:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE4_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk4:/data"]
  node5:
    <<: *node
    command: [raidpoly-node, --name=node5, "--advertise=http://node5:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE5_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk5:/data"]
  node6:
    <<: *node
    command: [raidpoly-node, --name=node6, "--advertise=http://node6:9450"]
    environment:
      <<: *node-settings
      RAIDPOLY_CLUSTER_SECRET: ${NODE6_SECRET:?see With Compose in docs/operations.md}
    volumes: ["disk6:/data"]

volumes:
  catalog:
  disk1:
  disk2:
  disk3:
  disk4:
  disk5:
  disk6:
