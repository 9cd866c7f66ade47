#!/bin/sh
# Usage: worker.sh CERTIFICATES tls://SCHEDULER:8786 [more options of `dask worker`]
# Starts a worker for each core, listening on the interface that leads to the scheduler.
set -eu
certificates=$1
shift

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask worker --protocol tls --nworkers "$(nproc)" --nthreads 1 \
    --no-dashboard --dashboard-address 127.0.0.1:0 --tls-ca-file "$certificates/ca.pem" \
    --tls-cert "$certificates/worker.pem" --tls-key "$certificates/worker.key" "$@"
