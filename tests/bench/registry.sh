#!/usr/bin/env bash
# Purser's release build beside Debian's docker-registry and nginx, on loopback. It takes about five
# minutes, and 6 GiB of temporary space.
#
#   BY_HANDLE      if set, ATProto is on, and the client is crew by a pattern that its handle matches
#   PEER_REGISTRY  another binary to compare with, which takes distribution's `serve CONFIG`
#   PURSER         a binary to use in place of building one
#   ROUNDS         how many times each load is run on each server (9)
#
# Arguments choose among the loads: manifest, pull, push, images.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need node nodejs
need curl
need sqlite3
need wrk
[ -n "${PURSER:-}" ] || cargo build --release --locked
work=$(mktemp -d)
chmod 755 "$work"
trap 'rm -rf "$work"' EXIT

PURSER=${PURSER:-${CARGO_TARGET_DIR:-target}/release/purser} \
  PEER_REGISTRY=${PEER_REGISTRY:-$(unpack docker-registry)/usr/bin/docker-registry} \
  NGINX=$(unpack nginx)/usr/sbin/nginx \
  node tests/bench/registry.mjs "$work" "$@"
