#!/bin/sh
# Usage: make-certificates.sh FOLDER
# A private authority, and a certificate each for the scheduler, the workers and the client.
set -eu
umask 077
mkdir "$1"
cd "$1"

new_key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
# shellcheck disable=SC2086
openssl req -x509 $new_key -days 365 -subj /CN=distkde-authority \
    -addext keyUsage=critical,keyCertSign -keyout ca.key -out ca.pem
printf '%s\n' basicConstraints=CA:FALSE authorityKeyIdentifier=keyid \
    extendedKeyUsage=serverAuth,clientAuth > extensions

for role in scheduler worker client; do
    # shellcheck disable=SC2086
    openssl req $new_key -subj "/CN=$role" -keyout "$role.key" |
        openssl x509 -req -days 365 -CA ca.pem -CAkey ca.key -CAcreateserial \
            -extfile extensions -out "$role.pem"
done
rm extensions
