#!/usr/bin/env bash
# Fuzzes one target, or each in turn. Stable Rust has no sanitizers, and the parsers have no unsafe code.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
targets=$(cargo fuzz list)
target=${1:-all} seconds=${2:-600}
if [[ $target != all ]] && ! grep -qxF -- "$target" <<<"$targets" || [[ ! $seconds =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: ./dev fuzz [all|${targets//$'\n'/|}] [SECONDS]" >&2
    exit 2
fi
[[ $target == all ]] || targets=$target

for target in $targets; do
    corpus=$PWD/corpus/$target
    mkdir -p "$corpus"
    [[ ! -d seeds/$target ]] || cp "seeds/$target"/* "$corpus"
    SHARDKEEP_FUZZ_CORPUS=$corpus cargo fuzz run --sanitizer none --dev "$target" "$corpus" -- \
        -max_total_time="$seconds" -max_len=8192 -timeout=20 -print_final_stats=1
done
