#!/usr/bin/env bash
# Runs evidence.mjs on a release build. Needs 11 GiB of temporary space.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need unzip
cargo build --release --locked
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
node tests/bench/evidence.mjs "${CARGO_TARGET_DIR:-target}/release/purser" "$work"
