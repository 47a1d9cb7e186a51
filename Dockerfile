# docker build -t picket .                 from source
# deploy/docker/build-prebuilt.sh DIR      from programs that are built already; pulls no image

FROM scratch AS base
ENV PATH=/usr/bin PICKET_BIND=* PICKET_DIR=/data PICKET_HTTP_PORT=9121
USER 65532:65532
EXPOSE 6379 9121 26379
CMD ["picket-node"]

# Before the compiler's stage, because a builder without BuildKit runs every stage up to its target.
FROM base AS prebuilt
COPY rootfs /
COPY --chown=65532:65532 data /data

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p picket -p picket-node -p picket-sentinel -p picket-proxy \
 && deploy/docker/stage.sh target/release /staged

FROM base
COPY --from=build /staged/rootfs /
COPY --from=build --chown=65532:65532 /staged/data /data
