# From the repository's root: docker build -f deploy/containers/Dockerfile -t distkde:local .
FROM python:3.13-slim

WORKDIR /src
# The install compiles the kernels. For this processor level, they suit any x86 server since 2015.
# For another architecture, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES=""
COPY pyproject.toml hatch_build.py README.md ./
COPY distkde distkde
# The package is the local one, so there is no version to pin.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[s3]" && distkde compile && useradd --create-home --uid 1000 distkde

USER 1000
WORKDIR /home/distkde
CMD ["distkde", "--help"]
