# From the project's root: docker build --file deploy/docker/Dockerfile --tag tarn:local .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /src
COPY . .
RUN cargo build --locked --release && strip target/release/tarn

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl && rm -rf /var/lib/apt/lists/*
RUN groupadd --gid 7700 tarn && useradd --uid 7700 --gid tarn --home-dir /nonexistent --shell /usr/sbin/nologin tarn
# A new volume takes the owner of the folder that it is mounted on.
RUN install -d -o tarn -g tarn -m 700 /etc/tarn /var/lib/tarn /var/lib/tarn-keys
COPY --from=build /src/target/release/tarn /usr/local/bin/tarn
USER 7700:7700
EXPOSE 7700 7701
ENTRYPOINT ["tarn"]
CMD ["serve", "--config", "/etc/tarn/node.toml"]
