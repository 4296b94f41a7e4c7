ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM $BUILD_IMAGE AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --features kafka

FROM $RUNTIME_IMAGE
# Debian drops a package's old versions, so a pinned one would soon stop building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin payhook \
    && install -d -o payhook -g payhook -m 700 /data
COPY --from=build /src/target/release/payhook /usr/local/bin/payhook
COPY README.md CHANGELOG.md /usr/share/doc/payhook/
COPY docs /usr/share/doc/payhook/docs
COPY examples /usr/share/doc/payhook/examples
COPY packaging /usr/share/doc/payhook/packaging
COPY shared/providers /usr/share/doc/payhook/shared/providers
COPY tests/interop/receiver.* /usr/share/doc/payhook/tests/interop/
USER 10001
ENV PAYHOOK_DATA_DIR=/data PAYHOOK_LISTEN=0.0.0.0:8080
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s CMD ["curl", "-fsS", "--noproxy", "*", "http://127.0.0.1:8080/readyz"]
ENTRYPOINT ["payhook"]
CMD ["serve"]
