#!/usr/bin/env bash
# Runs the tests that need other programs, then the whole suite again on Postgres and S3.
# It installs what is missing from Debian, npm, PyPI and Cargo, starts it on loopback, and stops what it started.
# Arguments go to the test binaries, so `tests/full.sh docker` runs only the tests of that name.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=tests/lib.sh
. tests/lib.sh

work=$(mktemp -d)
chmod 755 "$work"
daemons=()

stop_everything() {
  stop_postgres
  for daemon in "${daemons[@]}"; do
    as_root kill "$daemon" 2>/dev/null || true
    wait "$daemon" || true
  done
  as_root rm -rf --one-file-system "$work"
}
trap stop_everything EXIT

# A daemon with its own socket, data and containerd, and no say in the machine's network.
start_docker() {
  local root
  root=$(unpack docker.io containerd runc)
  local path=$root/usr/sbin:$root/usr/bin:$PATH
  command -v docker >/dev/null || PATH=$PATH:$root/usr/bin

  printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n[grpc]\nuid = %s\n' \
    "$(id -u)" >"$work/containerd.toml"
  start_daemon containerd "$path" --config "$work/containerd.toml" \
    --address "$work/containerd.sock" --root "$work/containerd" --state "$work/containerd-state"
  wait_for "$work/containerd.log" test -S "$work/containerd.sock"
  export TEST_CTR=$root/usr/bin/ctr TEST_CONTAINERD=$work/containerd.sock

  printf '{"deprecated-key-path": "%s"}\n' "$work/key.json" >"$work/daemon.json"
  export TEST_DOCKER_HOST=unix://$work/docker.sock
  start_daemon dockerd "$path" --config-file "$work/daemon.json" --host "$TEST_DOCKER_HOST" \
    --group "$(id -g)" --containerd "$work/containerd.sock" --pidfile "$work/docker.pid" \
    --data-root "$work/docker" --exec-root "$work/docker-state" --storage-driver vfs \
    --iptables=false --bridge=none --ip-forward=false --ip-masq=false --experimental
  wait_for "$work/dockerd.log" docker --host "$TEST_DOCKER_HOST" version
}

# The last one started is the first one stopped.
start_daemon() {
  local name=$1 path=$2 sudo=()
  shift 2
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  "${sudo[@]}" env PATH="$path" "$name" "$@" >"$work/$name.log" 2>&1 &
  daemons=("$!" "${daemons[@]}")
}

need skopeo
need podman
need umoci
need sox
need ffmpeg
need unzip
need curl
need ip iproute2
need chromium
need_web_tools
need_atproto_tools
need_python_tools
TEST_DISTRIBUTION=$(unpack docker-registry)/usr/bin/docker-registry
TEST_NGINX=$(unpack nginx)/usr/sbin/nginx
TEST_CADDY=$(unpack caddy)/usr/bin/caddy
export TEST_DISTRIBUTION TEST_NGINX TEST_CADDY
start_docker
start_postgres
start_s3

if [ -n "${ATPROTO_FIXTURES:-}" ]; then
  echo "== ATProto's test vectors"
  cargo test --locked --lib -- --ignored "$@"
fi
echo "== The tests that need other programs, on SQLite and a disk"
cargo test --locked --test it -- --ignored --skip cluster:: --skip schemathesis:: "$@"
echo "== Everything, on Postgres and S3"
TEST_POSTGRES_URL=$postgres_url TEST_S3_URL=$s3_url cargo test --locked --test it -- --include-ignored --skip schemathesis:: "$@"
if [ $# = 0 ] || [ "$1" = schemathesis ]; then
  echo "== Schemathesis, on Postgres and a network that has only loopback"
  TEST_POSTGRES_URL="$postgres_url?host=$work/sockets" unshare --map-root-user --net \
    sh -ec 'ip link set lo up; cargo test --locked --test it -- --ignored --show-output schemathesis::'
fi
