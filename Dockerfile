# `make image` builds the static binaries that this copies, and then runs docker or buildah.
FROM scratch
COPY gleaner gleaner-agent /usr/local/bin/
LABEL org.opencontainers.image.title=gleaner org.opencontainers.image.licenses=Apache-2.0
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/gleaner"]
