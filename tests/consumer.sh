#!/usr/bin/env bash
# Runs the README's snippet in a new crate outside the checkout. The crate depends on the packaged
# crate and then on a local git URL, each beside DataFusion's default features and without them.
# It uses the last commit, and builds DataFusion three times.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$work/target}" CARGO_PROFILE_DEV_DEBUG=false

git clone --quiet "$checkout" "$work/repository"
(cd "$work/repository" && cargo package --quiet "$@")
mkdir -p "$work/package" "$work/consumer/src"
tar -xzf "$CARGO_TARGET_DIR"/package/datafusion-fractal-sort-*.crate -C "$work/package" --strip-components 1

cd "$work/consumer"
awk '/^```/ { if (inside) exit; inside = ($0 == "```rust"); next } inside' "$work/package/README.md" >src/main.rs
for datafusion in 'version = "55", default-features = false, features = ["sql"]' 'version = "55"'; do
  for source in "path = \"$work/package\"" "git = \"file://$work/repository\""; do
    cat >Cargo.toml <<TOML
[package]
name = "consumer"
edition = "2024"

[dependencies]
datafusion = { $datafusion }
datafusion-fractal-sort = { $source }
tokio = { version = "1", features = ["macros", "rt-multi-thread"] }
TOML
    keys=$(cargo run --quiet | tr -cd '0-9')
    [ "$keys" = 9876543210 ] || { echo "FAILED with $source and $datafusion: $keys"; exit 1; }
    echo "ok with $source and $datafusion"
  done
done
