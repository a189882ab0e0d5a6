# The runtime image needs a glibc no older than the build image's, and libgcc.
ARG BUILD_IMAGE=docker.io/library/rust:1-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release -p spider-bft -p spider-operator \
    && install -D --strip -t /out target/release/spider target/release/spider-operator

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/spider /out/spider-operator /usr/local/bin/
ENV PATH=/usr/local/bin:/usr/bin:/bin
USER 65532:65532
ENTRYPOINT ["spider"]
