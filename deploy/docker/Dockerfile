# From the project's root directory: docker build -f deploy/docker/Dockerfile -t strata .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev libvpx-dev pkg-config
WORKDIR /source
COPY Cargo.toml Cargo.lock README.md ./
COPY codec codec
COPY src src
COPY benches benches
RUN cargo build --locked --release --features vp9

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates libvpx7 tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /var/cache/strata
COPY --from=build /source/target/release/strata /usr/bin/strata
USER 65532:65532
ENV STRATA_LISTEN=0.0.0.0:8080 STRATA_CACHE_DIR=/var/cache/strata
VOLUME /var/cache/strata
EXPOSE 8080 9480
ENTRYPOINT ["strata"]
CMD ["serve"]
