# From the repository's root: docker build --file deploy/Dockerfile --tag skewd .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /install

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /install/bin/skewd /usr/local/bin/skewd
USER 65532:65532
ENV SKEWD_HTTP=0.0.0.0:8642 SKEWD_LOG_FORMAT=json
EXPOSE 8642
ENTRYPOINT ["skewd"]
CMD ["run"]
