# shellcheck shell=bash
# Functions shared by the test and benchmark scripts, which run from the top of the repository.

# Runs a command as a named phase, and prints how long it took. If $PHASE_LOG is set, also appends the
# time to that file.
phase() {
  local name=$1 started=$SECONDS
  shift
  echo "== $name"
  "$@"
  printf '%5d s  %s\n' $((SECONDS - started)) "$name" | tee -a "${PHASE_LOG:-/dev/null}"
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

refresh_package_lists() {
  [ -n "${lists_are_fresh:-}" ] || as_root apt-get update -qq
  lists_are_fresh=yes
}

# Installs a Debian package, unless the command that it brings is already there.
need() {
  local command=$1 package=${2:-$1}
  command -v "$command" >/dev/null && return
  refresh_package_lists
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$package"
}

# Installs Debian's packages of shared libraries, unless they are already there.
need_library() {
  local package
  for package; do
    dpkg -s "$package" >/dev/null 2>&1 || need "$package"
  done
}

# Installs the linters, the browser driver, and an independent implementation of the encryption formats.
need_web_tools() {
  need node nodejs
  need npm
  install_locked tests/web
}

# The reference PDS, a PLC directory, and the reference libraries.
need_atproto_tools() {
  need openssl
  install_locked tests/atproto
}

# Builds an earlier release from this repository's history, once, and prints the path of its binary.
released_binary() {
  local target source
  target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
  local binary=$target/released/$1/purser
  if [ ! -x "$binary" ]; then
    source=$(mktemp -d)
    git archive "$1" | tar -x -C "$source"
    # A profile of its own keeps the release apart from the current code, while they share dependencies.
    (cd "$source" && cargo build --locked --quiet --target-dir "$target" \
      --config profile.dev.package.purser-server.codegen-units=255) >&2 || return
    install -D "$target/debug/purser" "$binary"
    rm -rf "$source"
  fi
  echo "$binary"
}

install_locked() {
  [ "$1/node_modules/.package-lock.json" -nt "$1/package-lock.json" ] ||
    npm ci --prefix "$1" --ignore-scripts --no-audit --no-fund --loglevel=error
}

# Installs an SMTP server, the oras client and Schemathesis into a virtual environment in the target
# folder, and puts it first on PATH.
need_python_tools() {
  local dir
  dir=$(realpath -m "${CARGO_TARGET_DIR:-target}/python")
  if ! "$dir/bin/python3" -c 'import aiosmtpd, oras, schemathesis' 2>/dev/null; then
    python3 -c 'import ensurepip' 2>/dev/null || need ensurepip python3-venv
    python3 -m venv --clear "$dir"
    "$dir/bin/pip" install -q --disable-pip-version-check 'aiosmtpd==1.4.6' 'oras==0.2.43' 'schemathesis==4.32.5'
  fi
  PATH=$dir/bin:$PATH
}

# Unpacks Debian packages under the target folder and prints where. Installing them would start
# their services, and could replace programs that the machine already has.
unpack() {
  local dir
  dir=$(realpath -m "${CARGO_TARGET_DIR:-target}/debian/$1")
  if [ ! -d "$dir" ]; then
    refresh_package_lists >&2
    rm -rf "$dir.part"
    mkdir -p "$dir.part"
    (cd "$dir.part" && apt-get download -qq "$@") >&2 || return
    for deb in "$dir.part"/*.deb; do
      dpkg-deb -x "$deb" "$dir.part" && rm "$deb" || return
    done
    mv "$dir.part" "$dir"
  fi
  echo "$dir"
}

# Installs conda-forge packages under the target folder and prints where. Needs micromamba.
from_conda_forge() {
  local dir
  dir=$(realpath -m "${CARGO_TARGET_DIR:-target}/conda/$1")
  if ! grep -qsxF "$*" "$dir/complete"; then
    rm -rf "$dir"
    micromamba create -q -y -p "$dir" -c conda-forge "$@" >&2 || return
    echo "$*" >"$dir/complete"
  fi
  echo "$dir"
}

# Retries a command for 30 seconds. Prints the given log file if the command never succeeds.
wait_for() {
  local log=$1
  shift
  for _ in $(seq 150); do
    "$@" >/dev/null 2>&1 && return
    sleep 0.2
  done
  cat "$log" >&2
  return 1
}

as_postgres() {
  if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

# Starts Postgres on loopback, with its data in $work. Sets postgres_url and postgres_bin. Arguments are
# passed to the server.
# shellcheck disable=SC2034,SC2120,SC2154
start_postgres() {
  compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || need initdb postgresql
  postgres_bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
  mkdir "$work/postgres"
  mkdir -m 777 "$work/sockets"
  [ "$(id -u)" != 0 ] || chown postgres "$work/postgres"
  # Use a locale that does not sort by bytes, like most real clusters.
  as_postgres "$postgres_bin/initdb" -D "$work/postgres" -U purser -A trust -E UTF8 \
    --locale=C.UTF-8 --locale-provider=icu --icu-locale=en-US --no-sync >/dev/null
  for port in $(shuf -i 20000-29999 -n 10); do
    if as_postgres "$postgres_bin/pg_ctl" start -s -w -D "$work/postgres" -l "$work/postgres/log" \
      -o "-h 127.0.0.1 -p $port -k $work/sockets -c max_connections=500 -c fsync=off $*"; then
      postgres_url=postgres://purser@127.0.0.1:$port/postgres
      return
    fi
  done
  cat "$work/postgres/log" >&2
  return 1
}

stop_postgres() {
  if [ -f "$work/postgres/postmaster.pid" ]; then
    as_postgres "$postgres_bin/pg_ctl" stop -s -m immediate -D "$work/postgres" || true
  fi
}

# A real S3 server, built under the target folder. It serves each folder of $TEST_S3_FOLDER as a bucket.
# shellcheck disable=SC2154
start_s3() {
  local root port
  root=$(realpath -m "${CARGO_TARGET_DIR:-target}/s3")
  [ -x "$root/bin/s3s-fs" ] ||
    CARGO_PROFILE_RELEASE_OPT_LEVEL=1 cargo install --quiet --locked s3s-fs@0.14.1 --features binary \
      --root "$root" --target-dir "$root/build"
  port=$(shuf -i 10000-19999 -n 1)
  export TEST_S3_FOLDER=$work/s3
  s3_url=http://127.0.0.1:$port
  mkdir "$TEST_S3_FOLDER"
  "$root/bin/s3s-fs" --host 127.0.0.1 --port "$port" --access-key purser --secret-key only-for-tests \
    "$TEST_S3_FOLDER" >"$work/s3.log" 2>&1 &
  daemons=("$!" "${daemons[@]}")
  wait_for "$work/s3.log" curl --noproxy '*' "$s3_url"
}
