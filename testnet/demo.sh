#!/usr/bin/env bash
# What `./dev demo` shows. Usage: demo.sh FOLDER PROGRAMS, where PROGRAMS holds the three programs.
set -euo pipefail

folder=$(CDPATH='' cd -- "$1" && pwd -P)
export PATH="$2:$PATH"
work=$(mktemp -d)
export SHARDKEEP_TESTNET=$work/net SHARDKEEP_HOME=$work/net/users/alice

clean_up() {
    [[ ! -d $SHARDKEEP_TESTNET ]] || shardkeep-testnet down
    chmod -R u+rwX "$work"
    rm -rf "$work"
}
trap clean_up EXIT

step() { printf '\n== %s\n' "$1"; }
show() { printf '$' && printf ' %q' "$@" && printf '\n' && "$@"; }

# One line for each file, folder and symlink: its kind, mode, time, target and content.
describe() {
    cd -- "$1"
    find . \( -type f -o -type d -o -type l \) -printf '%y %m %T@ %p %l\0' | sort -z
    find . -type f -print0 | sort -z | xargs -0 -r sha256sum
}

step "Start eight nodes, each with a TPM of its own"
show shardkeep-testnet up --nodes 8

step "Tamper with one, and wait for its next attestation"
show shardkeep-testnet tamper n7
for _ in {1..120}; do
    [[ $(shardkeep-testnet status) != *refused* ]] || break
    sleep 0.5
done
show shardkeep-testnet status
[[ $(shardkeep-testnet status) == *refused* ]] || { echo "The tampered node was not refused." >&2 && exit 1; }

step "Store the folder, as four data and two parity shards"
show shardkeep vault create demo
show shardkeep put "$folder" demo:copy
show shardkeep vault status demo

step "Kill two of its holders"
# A node's id is the only one in the report that its state follows.
mapfile -t holders < <(shardkeep vault status demo --json | grep -oE '"id":"[0-9a-f]{64}","state"' | cut -c7-14)
show shardkeep-testnet kill "${holders[0]}" "${holders[1]}"

step "Read it back and compare"
show shardkeep get demo:copy "$work/copy"
cmp <(describe "$folder") <(describe "$work/copy")
echo "The copy is identical: names, contents, modes and times."

step "Stop everything"
show shardkeep-testnet down

# shellcheck disable=SC2016
printf '\nTo keep a testnet running:\n\n  export PATH=%q:"$PATH"\n' "$2"
cat <<'TEXT'
  shardkeep-testnet up --dir ~/shardkeep-net
  export SHARDKEEP_HOME=~/shardkeep-net/users/alice
  shardkeep vault create photos
  shardkeep put ~/Pictures photos:
  shardkeep-testnet down --dir ~/shardkeep-net
TEXT
