#!/usr/bin/env bash
# The gate's speed: `/v1/gate/check` beside the emptiest route there is, and a role decision beside Casbin's.
#
#   ROUNDS  how many times each load is run (9)
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need wrk
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# It builds the server too.
cargo bench --locked --bench roles
node tests/bench/gate.mjs "${CARGO_TARGET_DIR:-target}/release/purser" "$work"
