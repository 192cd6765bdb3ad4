# From the top of the repository: docker build -f deploy/Dockerfile -t purser .

ARG BUILDER=rust:1.95-bookworm
FROM $BUILDER AS build
WORKDIR /source
COPY . .
# The image is the binary, the libraries that it links, and the authorities that it trusts.
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN cargo build --profile dist --locked \
    && install -D --strip target/dist/purser /image/usr/bin/purser \
    && ldd /image/usr/bin/purser | grep -o '/[^ ]*' \
        | xargs cp --dereference --parents --target-directory /image /etc/ssl/certs/ca-certificates.crt \
    && install -d -m 700 /empty/data

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /empty /var/lib/purser
USER 65532:65532
ENV PURSER_DATA_DIR=/var/lib/purser/data PURSER_LISTEN=0.0.0.0:8080 PURSER_ADMIN_LISTEN=0.0.0.0:8081
# There is no /tmp.
ENV SQLITE_TMPDIR=/var/lib/purser
VOLUME /var/lib/purser
EXPOSE 8080 8081
ENTRYPOINT ["/usr/bin/purser"]
CMD ["serve"]
