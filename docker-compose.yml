# A demonstration: a server under load, watched by Prometheus and Grafana. See docs/guide/deployment.md.
# The load overwrites the volume "demo", so keep nothing on it.
# "docker compose up nbdseq" runs the server alone. The volume outlives "down" without --volumes.
# PYTHON_IMAGE, PROMETHEUS_IMAGE and GRAFANA_IMAGE replace the pinned images.

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-build: &build
  context: .
  dockerfile: deploy/Dockerfile
  args:
    PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.13.7-slim-bookworm}

x-server: &server
  <<: *confined
  build: {<<: *build, target: server}
  read_only: true
  stop_grace_period: 1m

services:
  nbdseq:
    <<: *server
    command: [serve, demo, --size, 512M]
    volumes: ["demo:/var/lib/nbdseq"]
    ports: ["127.0.0.1:10809:10809", "127.0.0.1:9809:9809"]

  load:
    <<: *confined
    build: {<<: *build, target: clients}
    command: [fio, /demo/load.fio]
    environment: {URI: "nbd://nbdseq/demo"}
    user: nobody
    init: true
    depends_on:
      nbdseq: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.1}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/nbdseq.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

  # --profile mount: a second volume, which the load leaves alone, with ext4 on it. A privileged
  # container attaches it to the host's /dev/nbd0, or NBD_DEVICE, so run "modprobe nbd" first. Then:
  #   docker compose --profile mount up --detach mount && docker compose exec mount df /mnt
  # Only this profile's script is tested, on the real driver and without Docker.
  files:
    <<: *server
    profiles: [mount]
    command: [serve, files, --size, 1G, --socket, /run/nbdseq/socket]
    volumes: ["files:/var/lib/nbdseq", "socket:/run/nbdseq"]
    ports: ["127.0.0.1:9810:9809"]

  mount:
    profiles: [mount]
    build: {<<: *build, target: clients}
    command: [sh, /demo/mount.sh, /run/nbdseq/socket, "${NBD_DEVICE:-/dev/nbd0}"]
    privileged: true
    network_mode: none
    init: true
    volumes: ["socket:/run/nbdseq"]
    stop_grace_period: 1m
    depends_on:
      files: {condition: service_healthy}

volumes:
  demo:
  files:
  prometheus:
  socket:
