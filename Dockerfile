# Each platform compiles natively: docker buildx build --platform linux/amd64,linux/arm64 .

# Needs Rust, a C compiler, a static glibc 2.36 or later, and Debian's CA bundle.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
# Linked statically, so that the runtime base needs no C library. `cargo rustc` is `cargo build` with a flag for
# the last step alone: in RUSTFLAGS it would break procedural macros and make a warm target folder useless.
# Packed relocations save nearly a mebibyte, and need glibc 2.36.
RUN cargo rustc --release --locked --bin nodeimage -- -C target-feature=+crt-static -C link-arg=-Wl,-z,pack-relative-relocs \
 && install -D -m 0755 "${CARGO_TARGET_DIR:-target}/release/nodeimage" /out/usr/local/bin/nodeimage \
 && install -D -m 0644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="nodeimage" \
      org.opencontainers.image.description="A Kubernetes operator that resolves and verifies Constellation node images"
COPY --from=build /out/ /
# Numeric, so that the kubelet can check runAsNonRoot.
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/nodeimage"]
CMD ["--help"]
