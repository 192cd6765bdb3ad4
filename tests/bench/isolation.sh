#!/usr/bin/env bash
# Runs each kind of bulk work beside an account that records, signs in and revokes, and beside a running
# timer: first on SQLite and a disk, then on Postgres and S3. Fails if a limit is missed. Takes about
# five minutes and needs 4 GiB of temporary space.
#
#   BACK_ENDS  `sqlite`, `postgres` or both (the default)
#   PURSER     a Purser binary to use instead of building one
#
# Arguments select the disturbances whose names contain them.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need curl
need sqlite3
[ -n "${PURSER:-}" ] || cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
daemons=()
trap 'stop_postgres; kill "${daemons[@]}"; rm -rf "$work"' EXIT
start_postgres -c fsync=on
start_s3
ulimit -n "$(ulimit -Hn)"

status=0
for back_end in ${BACK_ENDS:-sqlite postgres}; do
  echo "== On $back_end"
  url=$([ "$back_end" = sqlite ] || echo "$postgres_url")
  # A mount namespace lets the benchmark fill a small file system of its own.
  PATH=$postgres_bin:$PATH S3_URL=$s3_url ONLY="$*" unshare --map-root-user --mount \
    node tests/bench/isolation.mjs "${PURSER:-${CARGO_TARGET_DIR:-target}/release/purser}" "$work/on-$back_end" "$url" ||
    status=1
done
exit "$status"
