# docker compose up, then open http://localhost:3000. See docs/guides/deployment.md.
name: vadmux

x-vadmux: &vadmux
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node-environment: &node-environment
  # The link's ports are not published, so a key is optional here.
  VADMUX_KEY: ${VADMUX_KEY:-}
  VADMUX_ALLOW_NO_KEY: "true"
  # With no token, each node makes one up and logs its console's address with it.
  VADMUX_TOKEN: ${VADMUX_TOKEN:-}

x-trunk: &trunk
  <<: *vadmux
  profiles: [trunk]

x-trunk-environment: &trunk-environment
  <<: *node-environment
  VADMUX_TALKERS: ${VADMUX_TALKERS:-48}
  VADMUX_BEARERS: ${VADMUX_BEARERS:-24}
  VADMUX_BIT_DROPPING: ${VADMUX_BIT_DROPPING:-false}
  VADMUX_DETECTOR: ${VADMUX_DETECTOR:-stepsize}
  VADMUX_DATA_FLOOR_KBPS: ${VADMUX_DATA_FLOOR_KBPS:-0}

x-sip: &sip
  <<: *vadmux
  profiles: [sip]
  extra_hosts: ["host.docker.internal:host-gateway"]

x-sip-environment: &sip-environment
  <<: *node-environment
  VADMUX_TALKERS: "8"
  VADMUX_BEARERS: "4"
  VADMUX_BIT_DROPPING: "true"
  VADMUX_ACTIVITY: "0.4"
  # Phones reach the published ports, and what they send seems to come from a bridge's gateway.
  VADMUX_SIP_ADVERTISE: 127.0.0.1
  VADMUX_SIP_ALLOW: 172.16.0.0/12 192.168.0.0/16
  VADMUX_RTP_SYMMETRIC: "true"

# One end of the remote site: a network with a TUN device that belongs to the nodes' user.
x-place: &place
  <<: *vadmux
  profiles: [site]
  build:
    context: .
    dockerfile: deploy/network.Dockerfile
  cap_add: [NET_ADMIN]
  devices: [/dev/net/tun]
  sysctls: {net.ipv4.ping_group_range: 0 0}
  extra_hosts: ["host.docker.internal:host-gateway"]
  command:
    - sh
    - -ec
    - |
      ip tuntap add dev vadmux0 mode tun user 10001
      ip address add "$$ADDRESS" dev vadmux0
      ip link set vadmux0 up
      exec sleep infinity
  healthcheck:
    test: [CMD, ip, link, show, vadmux0]
    interval: 2s

x-site-node: &site-node
  <<: *sip
  profiles: [site]
  # It has its place's network, and Docker allows no hosts of its own with that.
  extra_hosts: []
  devices: [/dev/net/tun]

x-site-environment: &site-environment
  <<: *node-environment
  VADMUX_TALKERS: "4"
  VADMUX_LINE_KBPS: "64"
  VADMUX_CODEC: opus
  VADMUX_DATA_FLOOR_KBPS: "12"
  VADMUX_TUN: vadmux0
  VADMUX_SIP_ADVERTISE: 127.0.0.1
  VADMUX_SIP_ALLOW: 172.16.0.0/12 192.168.0.0/16
  VADMUX_RTP_SYMMETRIC: "true"

x-dask: &dask
  <<: *vadmux
  profiles: [dask]
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      EXTRAS: "[lab,cluster]"
  healthcheck:
    disable: true

services:
  tx:
    <<: *vadmux
    command: vadmux tx --link link:5001 --audio /opt/vadmux/sample_call.flac --loop --data-listen 0.0.0.0:7001
    environment:
      <<: *node-environment
      VADMUX_HTTP: 0.0.0.0:8001
      VADMUX_DETECTOR: ${VADMUX_DETECTOR:-stepsize}
      VADMUX_DATA_FLOOR_KBPS: ${VADMUX_DATA_FLOOR_KBPS:-0}
    ports: ["127.0.0.1:8001:8001"]

  link:
    <<: *vadmux
    command: vadmux link --listen 0.0.0.0:5001 --forward rx:5002
    environment:
      <<: *node-environment
      VADMUX_HTTP: 0.0.0.0:8003
      VADMUX_BER: ${VADMUX_BER:-1e-5}
      VADMUX_DELAY_MS: ${VADMUX_DELAY_MS:-20}
    ports: ["127.0.0.1:8003:8003"]

  rx:
    <<: *vadmux
    command: vadmux rx --link-listen 0.0.0.0:5002 --data-connect sink:7002
    environment:
      <<: *node-environment
      VADMUX_HTTP: 0.0.0.0:8002
      VADMUX_DETECTOR: ${VADMUX_DETECTOR:-stepsize}
      VADMUX_DATA_FLOOR_KBPS: ${VADMUX_DATA_FLOOR_KBPS:-0}
    ports: ["127.0.0.1:8002:8002"]

  source:
    <<: *vadmux
    command: python -m vadmux.node.traffic source tx:7001
    healthcheck:
      disable: true

  sink:
    <<: *vadmux
    command: python -m vadmux.node.traffic sink 0.0.0.0:7002
    healthcheck:
      disable: true

  trunk-tx:
    <<: *trunk
    # With an activity and no --speech, the talkers are made from the sample call.
    command: vadmux tx --link trunk-link:5011 --activity 0.4 --data-listen 0.0.0.0:7011
    environment:
      <<: *trunk-environment
      VADMUX_HTTP: 0.0.0.0:8011
    ports: ["127.0.0.1:8011:8011"]

  trunk-link:
    <<: *trunk
    command: vadmux link --listen 0.0.0.0:5011 --forward trunk-rx:5012
    environment:
      <<: *trunk-environment
      VADMUX_HTTP: 0.0.0.0:8013
      VADMUX_BER: ${VADMUX_BER:-1e-5}
      VADMUX_DELAY_MS: ${VADMUX_DELAY_MS:-20}
    ports: ["127.0.0.1:8013:8013"]

  trunk-rx:
    <<: *trunk
    command: vadmux rx --link-listen 0.0.0.0:5012 --activity 0.4 --seed 1 --data-connect trunk-sink:7012
    environment:
      <<: *trunk-environment
      VADMUX_HTTP: 0.0.0.0:8012
    ports: ["127.0.0.1:8012:8012"]

  trunk-source:
    <<: *trunk
    command: python -m vadmux.node.traffic source trunk-tx:7011
    healthcheck:
      disable: true

  trunk-sink:
    <<: *trunk
    command: python -m vadmux.node.traffic sink 0.0.0.0:7012
    healthcheck:
      disable: true

  sip-tx:
    <<: *sip
    command: >-
      vadmux tx --link sip-link:5001 --sip-listen 0.0.0.0:5062 --sip-peer host.docker.internal:5070
      --rtp-listen 0.0.0.0:6000
    environment:
      <<: *sip-environment
      VADMUX_HTTP: 0.0.0.0:8021
    ports: ["127.0.0.1:8021:8021", "127.0.0.1:5062:5062/udp", "127.0.0.1:5062:5062", "127.0.0.1:6000-6015:6000-6015/udp"]

  sip-link:
    <<: *sip
    command: vadmux link --listen 0.0.0.0:5001 --forward sip-rx:5002 --delay-ms 40
    environment:
      <<: *sip-environment
      VADMUX_HTTP: 0.0.0.0:8023
      VADMUX_BER: ${VADMUX_BER:-1e-4}
    ports: ["127.0.0.1:8023:8023"]

  sip-rx:
    <<: *sip
    command: >-
      vadmux rx --link-listen 0.0.0.0:5002 --sip-listen 0.0.0.0:5064 --sip-peer host.docker.internal:5080
      --rtp-listen 0.0.0.0:6100
    environment:
      <<: *sip-environment
      VADMUX_HTTP: 0.0.0.0:8022
    ports: ["127.0.0.1:8022:8022", "127.0.0.1:5064:5064/udp", "127.0.0.1:5064:5064", "127.0.0.1:6100-6115:6100-6115/udp"]

  site:
    <<: *place
    environment: {ADDRESS: 10.9.0.2/30}
    ports: ["127.0.0.1:8031:8031", "127.0.0.1:5066:5066/udp", "127.0.0.1:6200-6207:6200-6207/udp"]

  site-node:
    <<: *site-node
    network_mode: service:site
    depends_on: {site: {condition: service_healthy}}
    command: >-
      vadmux tx --link circuit:5001 --sip-listen 0.0.0.0:5066 --sip-peer host.docker.internal:5070
      --rtp-listen 0.0.0.0:6200
    environment:
      <<: *site-environment
      VADMUX_HTTP: 0.0.0.0:8031

  circuit:
    <<: *vadmux
    profiles: [site]
    command: vadmux link --listen 0.0.0.0:5001 --forward office:5002 --line-kbps 64 --delay-ms 280
    environment:
      <<: *node-environment
      VADMUX_HTTP: 0.0.0.0:8033
    ports: ["127.0.0.1:8033:8033"]

  office:
    <<: *place
    environment: {ADDRESS: 10.9.0.1/30}
    ports: ["127.0.0.1:8032:8032", "127.0.0.1:5068:5068/udp", "127.0.0.1:6300-6307:6300-6307/udp"]

  office-node:
    <<: *site-node
    network_mode: service:office
    depends_on: {office: {condition: service_healthy}}
    command: >-
      vadmux rx --link-listen 0.0.0.0:5002 --sip-listen 0.0.0.0:5068 --sip-peer host.docker.internal:5080
      --rtp-listen 0.0.0.0:6300
    environment:
      <<: *site-environment
      VADMUX_HTTP: 0.0.0.0:8032

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/vadmux.json
    volumes:
      - ./deploy/grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

  scheduler:
    <<: *dask
    command: dask scheduler --host 0.0.0.0 --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    ports: ["127.0.0.1:8786:8786"]

  worker:
    <<: *dask
    # With one thread, Dask's own limit would be one core's share of the machine's memory.
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit ${VADMUX_WORKER_MEMORY:-4GiB}
      --no-dashboard --dashboard-address 127.0.0.1:0
    deploy:
      replicas: 2
