# From the repository's root:
#   docker build -f docker/Dockerfile -t qmcmd .
#   docker build -f docker/Dockerfile -t qmcmd:cuda --build-arg DEVICE=cuda .    (CUDA 12; or cuda13)
# JAX's wheels bring the CUDA libraries, so both images share a base; the host needs only a driver.
ARG BASE=debian:12.11-slim
FROM ${BASE}

# Debian's security updates replace old versions, so its packages cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv \
    && useradd --create-home --uid 1000 qmcmd \
    && install -d -o qmcmd -g qmcmd /data
ENV PATH=/opt/venv/bin:$PATH \
    DO_NOT_TRACK=1 \
    PREFECT_UI_STATIC_DIRECTORY=/tmp/prefect-ui \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false

ARG DEVICE=cpu
WORKDIR /opt/qmcmd
COPY requirements.txt requirements-cuda.txt requirements-cuda13.txt ./
# Behind a proxy with its own certificates, add: --secret id=ca,src=BUNDLE.crt
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && pip install --no-cache-dir --no-deps --requirement requirements.txt \
    && if [ "$DEVICE" != cpu ]; then pip install --no-cache-dir --no-deps --requirement "requirements-$DEVICE.txt"; fi

COPY pyproject.toml README.md LICENSE ./
COPY qmcmd qmcmd
COPY workflows workflows
COPY deploy deploy
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && pip install --no-cache-dir --no-deps . \
    && rm -rf build qmcmd workflows ./*.egg-info

USER 1000
WORKDIR /data
ENTRYPOINT ["qmcmd"]
CMD ["--help"]
