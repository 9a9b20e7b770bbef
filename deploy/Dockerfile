# One image serves as replica, client and switch. raftlab fills the build context.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

# Only what the base lacks, so that a base that has it all needs no network.
ARG PACKAGES="ethtool iproute2 openvswitch-switch python3 python3-venv"
RUN missing=""; \
    for package in ${PACKAGES}; do \
        dpkg -s "$package" >/dev/null 2>&1 || missing="$missing $package"; \
    done; \
    [ -z "$missing" ] || { \
        apt-get update && \
        DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing && \
        rm -rf /var/lib/apt/lists/*; }

COPY requirements.txt /opt/raftlab/
COPY wheels /opt/raftlab/wheels
RUN python3 -m venv /opt/raftlab/venv && \
    offline=""; ! ls /opt/raftlab/wheels/*.whl >/dev/null 2>&1 || offline="--no-index"; \
    /opt/raftlab/venv/bin/pip install --no-cache-dir $offline \
        --find-links /opt/raftlab/wheels --requirement /opt/raftlab/requirements.txt

ENV PATH=/opt/raftlab/venv/bin:${PATH} \
    PYTHONPATH=/opt/raftlab/lib \
    XDG_CACHE_HOME=/opt/raftlab/cache \
    HOME=/tmp
COPY cache /opt/raftlab/cache/raftlab
COPY lib /opt/raftlab/lib
# Compiled now: an unprivileged replica could not, and its start-up time is measured.
RUN python -m compileall -q /opt/raftlab/lib && chmod -R a+rX /opt/raftlab/lib /opt/raftlab/cache

# By this label a runner knows whether an image that docker.image names needs layer.Dockerfile.
ARG CODE
LABEL raftlab.code=${CODE}
