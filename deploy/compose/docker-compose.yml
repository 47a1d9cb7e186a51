# Three sentinels, three shards of two nodes, and a proxy. Start it with ./up.sh, which makes the secrets.
#
#   127.0.0.1:6379        the proxy, for any client
#   127.0.0.1:7001-7006   the nodes, for cluster clients on this machine
#   127.0.0.1:9121        the status page

version: "3.7"

x-server: &server
  image: ${PICKET_IMAGE:-picket}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [password, cluster-secret]
  # Time to hand a shard over, and to save.
  stop_grace_period: 1m
  healthcheck:
    test: [CMD, picket, probe]
    interval: 5s
    timeout: 5s
    start_period: 30s

x-settings: &settings
  PICKET_SENTINELS: sentinel-1:26379,sentinel-2:26379,sentinel-3:26379
  PICKET_REQUIREPASS_FILE: /run/secrets/password
  PICKET_CLUSTER_SECRET_FILE: /run/secrets/cluster-secret

x-sentinel-settings: &sentinel-settings
  <<: *settings
  PICKET_SHARDS: "3"
  PICKET_REPLICAS: "1"

# Servers reach a node by its service's name. Clients are sent to its published port.
x-node-settings: &node-settings
  <<: *settings
  PICKET_CLUSTER_ENABLED: "yes"
  PICKET_APPENDONLY: "yes"
  PICKET_CLUSTER_ANNOUNCE_IP: 127.0.0.1

services:
  proxy:
    <<: *server
    command: [picket-proxy]
    environment: *settings
    ports: ["127.0.0.1:${PROXY_PORT:-6379}:6379"]

  sentinel-1:
    <<: *server
    command: [picket-sentinel]
    environment: *sentinel-settings
    volumes: ["sentinel-1:/data"]
    ports: ["127.0.0.1:${STATUS_PORT:-9121}:9121"]

  sentinel-2:
    <<: *server
    command: [picket-sentinel]
    environment: *sentinel-settings
    volumes: ["sentinel-2:/data"]

  sentinel-3:
    <<: *server
    command: [picket-sentinel]
    environment: *sentinel-settings
    volumes: ["sentinel-3:/data"]

  node-1:
    <<: *server
    command: [picket-node, --announce-host, node-1, --cluster-announce-port, "${NODE_1_PORT:-7001}"]
    environment: *node-settings
    volumes: ["node-1:/data"]
    ports: ["127.0.0.1:${NODE_1_PORT:-7001}:6379"]

  node-2:
    <<: *server
    command: [picket-node, --announce-host, node-2, --cluster-announce-port, "${NODE_2_PORT:-7002}"]
    environment: *node-settings
    volumes: ["node-2:/data"]
    ports: ["127.0.0.1:${NODE_2_PORT:-7002}:6379"]

  node-3:
    <<: *server
    command: [picket-node, --announce-host, node-3, --cluster-announce-port, "${NODE_3_PORT:-7003}"]
    environment: *node-settings
    volumes: ["node-3:/data"]
    ports: ["127.0.0.1:${NODE_3_PORT:-7003}:6379"]

  node-4:
    <<: *server
    command: [picket-node, --announce-host, node-4, --cluster-announce-port, "${NODE_4_PORT:-7004}"]
    environment: *node-settings
    volumes: ["node-4:/data"]
    ports: ["127.0.0.1:${NODE_4_PORT:-7004}:6379"]

  node-5:
    <<: *server
    command: [picket-node, --announce-host, node-5, --cluster-announce-port, "${NODE_5_PORT:-7005}"]
    environment: *node-settings
    volumes: ["node-5:/data"]
    ports: ["127.0.0.1:${NODE_5_PORT:-7005}:6379"]

  node-6:
    <<: *server
    command: [picket-node, --announce-host, node-6, --cluster-announce-port, "${NODE_6_PORT:-7006}"]
    environment: *node-settings
    volumes: ["node-6:/data"]
    ports: ["127.0.0.1:${NODE_6_PORT:-7006}:6379"]

volumes:
  sentinel-1:
  sentinel-2:
  sentinel-3:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:

secrets:
  password:
    file: ${SECRETS_DIR:-./secrets}/password
  cluster-secret:
    file: ${SECRETS_DIR:-./secrets}/cluster-secret
