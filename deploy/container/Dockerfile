# From the repository's root: docker build -f deploy/container/Dockerfile -t hybridloop:0.1.0 .
FROM python:3.12-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/hybridloop && /opt/hybridloop/bin/python -m pip install --no-cache-dir /source/

FROM python:3.12-slim-bookworm
# The service compiles a solver for each model, so the compiler stays.
RUN apt-get update \
    && apt-get install -y --no-install-recommends "gcc=4:12.*" "libc6-dev=2.36-*" \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home hybridloop \
    && install -d -o 10001 -g 10001 /unit /state
COPY --from=build /opt/hybridloop /opt/hybridloop
ENV PATH=/opt/hybridloop/bin:$PATH
USER 10001:10001
WORKDIR /unit
EXPOSE 9108
HEALTHCHECK --start-period=120s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9108/healthz', timeout=3)"]
ENTRYPOINT ["hybridloop"]
CMD ["run", "service.toml"]
