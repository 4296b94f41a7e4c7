#!/usr/bin/env bash
# Usage: fuzz/run.sh [SECONDS_EACH [TARGET...]]. Needs `cargo install cargo-fuzz`.
set -euo pipefail
cd "$(dirname "$0")"

cp ../Cargo.lock .
mkdir -p corpus/{json,template,filter,cursor}
cp ../examples/providers/*.toml corpus/template
cp ../shared/providers/*.toml corpus/template
data='{"sum": {"amount": 1.10}, "10": [1e-8, "\ud83c\udf89", null], "9": "22.33", "a": 12345678901234567890}'
printf %s "$data" >corpus/json/seed
printf '{"sum.amount": {"gte": 1, "ne": [2]}, "9": ["22.33"], "b": {"exists": false}}\0%s' "$data" >corpus/filter/seed
printf AZQx3YAAcACAAAAAAAAAAA >corpus/cursor/cursor
printf 2026-01-02T03:04:05.678+09:00 >corpus/cursor/time

targets=("${@:2}")
((${#targets[@]})) || targets=(json template filter cursor)
for target in "${targets[@]}"; do
    # The code has no `unsafe` for a sanitizer to watch, and without one stable Rust will do.
    cargo fuzz run --sanitizer none --fuzz-dir . "$target" -- -max_total_time="${1:-60}" -timeout=10 -verbosity=0 -print_final_stats=1
done
