#!/bin/sh
# Usage: certificates.sh HOST
# Makes a certificate authority (ca.crt, ca.key) in this folder if there is none, and with it a certificate for
# the broker that rigs reach as HOST (broker.crt, broker.key). Python 3.13 refuses a chain without these extensions.
set -eu
host=${1:?usage: certificates.sh HOST, the name or IP address by which rigs reach the broker}
case $host in
    *:*) kind=IP ;;
    *[!0-9.]*) kind=DNS ;;
    *) kind=IP ;;
esac
umask 077

new() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "$@"
}

if [ ! -e ca.crt ]; then
    new -days 3650 -subj "/CN=bolusd authority" -keyout ca.key -out ca.crt \
        -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign,cRLSign
fi
new -days 825 -subj "/CN=bolusd broker" -keyout broker.key -out broker.crt -CA ca.crt -CAkey ca.key \
    -addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature \
    -addext extendedKeyUsage=serverAuth -addext "subjectAltName=$kind:$host"
cat ca.crt >> broker.crt
chmod 644 ca.crt broker.crt
