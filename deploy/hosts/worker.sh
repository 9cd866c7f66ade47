#!/bin/sh
# Usage: worker.sh CERTIFICATES tls://SCHEDULER:8786 [ADDRESS] [more options of `dask worker`]
# Starts a worker for each core. ADDRESS is this host's on the cluster's own network; the default is
# loopback.
set -eu
certificates=$1
scheduler=$2
address=${3:-127.0.0.1}
shift $(($# > 2 ? 3 : 2))

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask worker "$scheduler" --protocol tls --host "$address" --nworkers "$(nproc)" --nthreads 1 \
    --no-dashboard --dashboard-address 127.0.0.1:0 --tls-ca-file "$certificates/ca.pem" \
    --tls-cert "$certificates/worker.pem" --tls-key "$certificates/worker.key" "$@"
