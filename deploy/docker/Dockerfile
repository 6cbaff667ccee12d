# From the project's root, with BuildKit or buildah, which skip the unused stage:
#   docker build --file deploy/docker/Dockerfile --tag kissferry .

# The runtime's C library must be no older than the builder's.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS source
WORKDIR /build
COPY . .
RUN cargo build --release --locked --bin kissferry && mv target/release/kissferry / && rm -r target

FROM scratch AS archive
COPY kissferry /

FROM ${RUNTIME_IMAGE}
# `source` compiles the program. In a release archive this says `archive`, which takes its own.
COPY --from=source /kissferry /usr/local/bin/
RUN install -d -o 1000 -g 1000 /srv/files /var/lib/kissferry
# A Raspberry Pi's first user, who can then manage a mounted directory.
USER 1000:1000
WORKDIR /srv/files
# The server and the health check both read this.
ENV KISSFERRY_METRICS_LISTEN=0.0.0.0:9464
EXPOSE 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=10s CMD ["kissferry", "health"]
ENTRYPOINT ["kissferry"]
CMD ["serve", "--serve-directory=/srv/files", "--save-directory=/srv/files"]
