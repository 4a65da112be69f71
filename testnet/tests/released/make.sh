#!/usr/bin/env bash
# Writes ARCHIVE: a stopped testnet with a small vault, made by the programs on PATH, and the
# checksums of its files. Later programs must open it. Its keys are for tests only.
set -euo pipefail

(($# == 1)) || { echo "usage: make.sh ARCHIVE.tar.gz" >&2 && exit 2; }
archive=$(realpath -m "$1")
[[ ! -e $archive ]] || { echo "a released archive is never replaced; choose a new name" >&2 && exit 1; }
work=$(mktemp -d)
trap 'shardkeep-testnet down --dir "$work/net"; rm -rf "$work"' EXIT
cd "$work"
shardkeep-testnet up --dir net --nodes 3
export SHARDKEEP_HOME=net/users/alice
id_of() { SHARDKEEP_HOME=net/users/$1 shardkeep whoami; }

mkdir -p files/folder
head -c 530000 /dev/urandom >files/large
echo "first version" >files/edited
echo "grüß dich" >"files/folder/name with ü"
: >files/empty
ln -s large files/link
shardkeep vault create kept --data 2 --parity 1
shardkeep put files kept:

# What follows is under a later key, and is enough commits for a checkpoint.
shardkeep share kept "$(id_of bob)" --read
shardkeep share kept "$(id_of carol)" --write
echo "from carol" | tee files/guest | SHARDKEEP_HOME=net/users/carol shardkeep put - kept:guest
shardkeep revoke kept "$(id_of carol)"
for line in {1..40}; do
    echo "line $line" | tee -a files/edited | shardkeep append - kept:edited
done
shardkeep audit-prepare kept --rounds 2
shardkeep vault status kept

(cd files && find . -type f -exec sha256sum {} +) >sums
shardkeep-testnet down --dir net
find net \( -name log -o -name '*.log' -o -name '*pid' -o -name ballast -o -name '*key.pem' \) -delete
# Each boot writes the paths of the TPM's files anew.
sed -i "s|$work/||" net/machines/*/node.toml
tar --create --gzip --owner=0 --group=0 --file "$archive" net sums
