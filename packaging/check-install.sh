#!/usr/bin/env bash
# Installs each program from the last commit with `cargo install`, outside the checkout, and runs the
# demo on them. The client is built and run where the TPM's libraries cannot be seen.
# usage: check-install.sh [--debug]
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# The three builds share what they can.
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-$work/target}")
export CARGO_TARGET_DIR AWS_LC_SYS_NO_JITTER_ENTROPY=1
cd "$work"

# Runs its arguments with the libraries, their headers and their pkg-config files covered up.
cat >without-tpm <<'SCRIPT'
#!/usr/bin/env bash
set -euo pipefail
if [[ -z ${TPM_HIDDEN:-} ]]; then
    ((EUID == 0)) || user=(--map-root-user)
    TPM_HIDDEN=1 exec unshare --mount "${user[@]}" "$0" "$@"
fi
libraries=$(pkg-config --variable=libdir tss2-esys)
headers=$(pkg-config --variable=includedir tss2-esys)/tss2
for file in "$libraries"/libtss2* "$(pkg-config --variable=pcfiledir tss2-esys)"/tss2*; do
    [[ -L $file ]] || mount --bind /dev/null "$file"
done
mount -t tmpfs tmpfs "$headers"
exec "$@"
SCRIPT
chmod +x without-tpm

install=(cargo install --locked --git "file://$root" "$@")
./without-tpm "${install[@]}" --root client shardkeep
"${install[@]}" --root swarm shardkeep-node
"${install[@]}" --root swarm shardkeep-testnet

# The node is the proof that they were hidden.
./without-tpm true
if ./without-tpm swarm/bin/shardkeep-node --version 2>/dev/null || ./without-tpm pkg-config --exists tss2-esys; then
    echo "The TPM's libraries could not be hidden." >&2
    exit 1
fi

printf '#!/usr/bin/env bash\nexec %q %q "$@"\n' "$work/without-tpm" "$work/client/bin/shardkeep" >swarm/bin/shardkeep
chmod +x swarm/bin/shardkeep
cp -R "$root/docs" sample
"$root/testnet/demo.sh" sample "$work/swarm/bin"
echo "The installed programs work, and the client needs no TPM library."
