# From the repository's root: docker build -f deploy/containers/Dockerfile -t distkde:local .
FROM python:3.13-slim

WORKDIR /src
COPY pyproject.toml README.md ./
COPY distkde distkde
# The package is the local one, so there is no version to pin.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[s3]" && useradd --create-home --uid 1000 distkde

USER 1000
WORKDIR /home/distkde
# Kernels are compiled for the processor that runs them, so they are cached at run time.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["distkde", "--help"]
