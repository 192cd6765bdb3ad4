#!/usr/bin/env bash
# Measures the gate's speed. Compares `/v1/gate/check` with the liveness probe, which is the
# cheapest route, and compares a role decision with Casbin's.
#
#   ROUNDS  how many times each workload is run (default 9)
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need wrk
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# `cargo bench` also builds the server binary.
cargo bench --locked --bench roles
node tests/bench/gate.mjs "${CARGO_TARGET_DIR:-target}/release/purser" "$work"
