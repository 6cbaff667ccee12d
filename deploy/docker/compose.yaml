# A monitored file server on a real radio. Copy env.example to .env, fill it in, and:
#   mkdir files && docker compose up --detach --build
name: kissferry

services:
  direwolf:
    extends: { file: common.yaml, service: confined }
    build: direwolf
    init: true
    read_only: true
    devices:
      - /dev/snd:/dev/snd
      - ${PTT_DEVICE:-/dev/null}:/dev/ptt
    volumes: ["./direwolf/direwolf.conf:/etc/direwolf.conf:ro"]
    networks: [radio]

  server:
    extends: { file: common.yaml, service: kissferry }
    depends_on: [direwolf]
    user: ${FILES_OWNER:-1000:1000}
    environment:
      KISSFERRY_MY_CALLSIGN: ${CALLSIGN:?give the callsign of the server in .env}
      KISSFERRY_HOST: direwolf
      KISSFERRY_PORT: "8001"
      # These pass through when .env sets them.
      KISSFERRY_GET_CALLSIGNS:
      KISSFERRY_PUT_CALLSIGNS:
      KISSFERRY_ADMIN_CALLSIGNS:
      KISSFERRY_MAX_FILE_SIZE:
      KISSFERRY_ID_PERIOD:
    volumes:
      - type: bind
        source: ./files
        target: /srv/files
        # Docker would make it root's, and uploads would fail.
        bind: { create_host_path: false }
    networks: [radio, default]

  prometheus:
    extends: { file: common.yaml, service: prometheus }

  grafana:
    extends: { file: common.yaml, service: grafana }

networks:
  # Keeps the other containers away from the transmitter.
  radio: { internal: true }

volumes:
  prometheus:
  grafana:
