# Untested: it has never been built. From the repository's root:
#   docker build --file deploy/Dockerfile --tag facstore .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists \
    && useradd --system facstore && install -d -o facstore /var/lib/facstore
COPY --from=build /source/target/release/facstore /usr/local/bin/
USER facstore
ENV FACSTORE_DATA=/var/lib/facstore
VOLUME /var/lib/facstore
ENTRYPOINT ["facstore"]
CMD ["serve"]
