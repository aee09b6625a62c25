#!/usr/bin/env bash
# Runs the README's snippet in new crates outside the checkout, each with a fresh lock file: with
# the README's dependency lines for each DataFusion, from the packaged crate and from a git URL.
# It uses the last commit. `tests/consumer.sh check` only type-checks, in a third of the time.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$work/target}" CARGO_PROFILE_DEV_DEBUG=false

git clone --quiet "$checkout" "$work/repository"
(cd "$work/repository" && cargo package --quiet --no-verify)
mkdir -p "$work/package" "$work/consumer/src"
tar -xzf "$CARGO_TARGET_DIR"/package/datafusion-fractal-sort-*.crate -C "$work/package" --strip-components 1

cd "$work/consumer"
awk '/^```/ { if (inside) exit; inside = ($0 == "```rust"); next } inside' "$work/package/README.md" >src/main.rs
for version in 56 55; do
  for source in "path = \"$work/package\"" "git = \"file://$work/repository\""; do
    rm -f Cargo.lock
    cat >Cargo.toml <<TOML
[package]
name = "consumer"
edition = "2024"

[dependencies]
tokio = { version = "1", features = ["macros", "rt-multi-thread"] }
$(grep -A1 "^datafusion = \"$version\"" "$work/package/README.md" | sed "s|version = \"0.1\"|$source|")
TOML
    versions=$(cargo tree --quiet --prefix none | grep -E '^(datafusion|arrow) v' | cut -d. -f1 | sort -u | xargs)
    [ "$versions" = "arrow v$((version + 4)) datafusion v$version" ] || { echo "FAILED: it has $versions"; exit 1; }
    if [ "${1:-}" = check ]; then
      cargo check --quiet
    else
      keys=$(cargo run --quiet | tr -cd '0-9')
      [ "$keys" = 9876543210 ] || { echo "FAILED with $source on DataFusion $version: $keys"; exit 1; }
    fi
    echo "ok with $source on DataFusion $version"
  done
done
