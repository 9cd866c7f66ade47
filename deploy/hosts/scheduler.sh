#!/bin/sh
# Usage: scheduler.sh CERTIFICATES [ADDRESS] [more options of `dask scheduler`]
# ADDRESS is this host's on the cluster's own network; the default is loopback.
set -eu
certificates=$1
address=${2:-127.0.0.1}
shift $(($# > 1 ? 2 : 1))

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask scheduler --protocol tls --host "$address" --dashboard-address 127.0.0.1:8787 \
    --tls-ca-file "$certificates/ca.pem" \
    --tls-cert "$certificates/scheduler.pem" --tls-key "$certificates/scheduler.key" "$@"
