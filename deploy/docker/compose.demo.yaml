# The same server and dashboard with no hardware: a simulated channel, and two busy stations.
#   GRAFANA_PASSWORD=... docker compose --file compose.demo.yaml up --build
name: kissferry-demo

x-station: &station
  extends: { file: common.yaml, service: kissferry }
  depends_on: [server]
  entrypoint: [bash, /traffic]
  init: true
  healthcheck: { disable: true }
  volumes: ["./demo/traffic:/traffic:ro"]

services:
  sim:
    extends: { file: common.yaml, service: kissferry }
    command: [sim, --bind=0.0.0.0, --stations=3, --port=9001, --loss=10%]
    healthcheck: { disable: true }

  server:
    extends: { file: common.yaml, service: kissferry }
    depends_on: [sim]
    environment:
      KISSFERRY_MY_CALLSIGN: N0CALL-1
      KISSFERRY_HOST: sim
      KISSFERRY_PORT: "9001"
      KISSFERRY_PUT_CALLSIGNS: N0CALL-*
      KISSFERRY_ADMIN_CALLSIGNS: N0CALL-*
      KISSFERRY_ID_PERIOD: "5"
    volumes: ["files:/srv/files"]

  fast-station:
    <<: *station
    command: [--my-callsign=N0CALL-2, --host=sim, --port=9002]

  classic-station:
    <<: *station
    command: [--my-callsign=N0CALL-3, --host=sim, --port=9003, --protocol=classic]

  prometheus:
    extends: { file: common.yaml, service: prometheus }

  grafana:
    extends: { file: common.yaml, service: grafana }

volumes:
  files:
  prometheus:
  grafana:
