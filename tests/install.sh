#!/usr/bin/env bash
# Installs the last commit as a user would, from git and from the packaged crate, and tries each binary
# far from any source. Arguments go to `cargo install`; with --debug it reuses what the tests have built.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

need curl
need skopeo
need umoci
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
work=$(mktemp -d)
export CARGO_TARGET_DIR no_proxy='*'
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT

git clone -q . "$work/source"
cd "$work/source"
cargo package --quiet --locked --no-verify
version=$(cargo pkgid | sed 's/.*[#@]//')
tar -xzf "$CARGO_TARGET_DIR/package/purser-server-$version.crate" -C "$work"
cd "$work"
cargo install --quiet --locked --root from-git --git "file://$work/source" "$@"
cargo install --quiet --locked --root from-crate --path "purser-server-$version" "$@"
rm -rf source "purser-server-$version"

umoci init --layout images
umoci new --image images:app
for root in from-git from-crate; do
  "$root/bin/purser" --data-dir "$root/data" serve --init --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 >"$root/log" 2>&1 &
  server=$!
  wait_for "$root/log" grep -q '"ready"' "$root/log"
  shown() { awk -v label="$1" '$0 ~ "^  " label { print $NF }' "$root/data/first-login.txt"; }
  portal=$(shown Portal:)
  origin=${portal%/account}
  skopeo copy -q --dest-tls-verify=false --dest-creds "admin:$(shown Token:)" oci:images:app "docker://${origin#*//}/admin/app"
  for page in "$portal" "$portal/record" "$(shown 'Admin URL:')" "$origin/static/purser.css"; do
    curl -fsSL "$page" -o page
    grep -q -e '</html>' -e font-family page
  done
  kill "$server"
  wait "$server"
  server=
  echo "$root: it starts, takes a push and serves its pages"
done
