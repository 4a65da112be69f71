#!/usr/bin/env bash
# Compiles the image's two programs into FOLDER/release, so that their bytes depend on the sources
# and the compilers but not on the date or on where anything is kept.
# usage: programs.sh FOLDER
set -euo pipefail

target=$(realpath -m "$1")
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
cd "$root"
rust_commit=$(rustc -vV | sed -n 's/^commit-hash: //p')
# Where several match a path, the last one counts.
maps=(
    "$root=/shardkeep"
    "${CARGO_HOME:-$HOME/.cargo}=/cargo"
    "$(rustc --print sysroot)/lib/rustlib/src/rust=/rustc/$rust_commit"
    "$target=/target"
)
rust_flags=$(printf -- '--remap-path-prefix=%s\x1f' "${maps[@]}")

unset "${!CARGO_PROFILE_@}"
export CARGO_TARGET_DIR=$target CARGO_BUILD_BUILD_DIR=$target CARGO_INCREMENTAL=0
export CARGO_ENCODED_RUSTFLAGS=${rust_flags%$'\x1f'}
CFLAGS=$(printf -- '-ffile-prefix-map=%q ' "${maps[@]}")
export CFLAGS CC_SHELL_ESCAPED_FLAGS=1
# The allocator's C code holds the date of its build.
export SOURCE_DATE_EPOCH=315532800
cargo build --locked --release --package shardkeep-node --package shardkeep-init
