ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends direwolf \
    && usermod --append --groups audio,dialout direwolf \
    && rm -rf /var/lib/apt/lists/*
COPY direwolf.conf /etc/direwolf.conf
# Those two groups have the same numbers on every Debian host, so its devices open.
USER direwolf
EXPOSE 8001
# Direwolf releases PTT on SIGINT, and has no handler for SIGTERM.
STOPSIGNAL SIGINT
# Line by line and without colours or APRS decoding, for the container's log.
CMD ["stdbuf", "-oL", "direwolf", "-c", "/etc/direwolf.conf", "-t", "0", "-q", "d"]
