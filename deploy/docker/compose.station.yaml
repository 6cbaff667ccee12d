# Makes the server of compose.yaml a whole station, with its web page:
#   docker compose --file compose.yaml --file compose.station.yaml up --detach --build
# The link to the page is in `docker compose logs server`.

services:
  server:
    command:
      - station
      - --serve-directory=/srv/files
      - --save-directory=/var/lib/kissferry/inbox
      - --state-directory=/var/lib/kissferry/state
      - --web-listen=0.0.0.0:8073
      - --web-host=${WEB_HOST:-raspberrypi.local}
    ports: ["${WEB_BIND:-127.0.0.1}:8073:8073"]
    volumes: ["station:/var/lib/kissferry"]

volumes:
  station:
