# shellcheck shell=bash
# Sourced by the scripts under .ci/.
set -euo pipefail

# apt_install PACKAGE...: installs those that are missing.
apt_install() {
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# pip_install REQUIREMENT...: installs into .venv, whose programs are then in .venv/bin.
pip_install() {
    if [[ ! -x .venv/bin/pip ]]; then
        python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
        python3 -m venv .venv
    fi
    .venv/bin/pip install --quiet --disable-pip-version-check "$@"
}

# npm_install FOLDER: installs what FOLDER/package-lock.json lists.
npm_install() {
    command -v npm >/dev/null || apt_install nodejs npm
    npm ci --prefix "$1" --no-audit --no-fund --loglevel=error
}

# start_api: runs `payhook api` on a throwaway SQLite database until the script ends. With no dispatcher, nothing
# that a check registers is ever dialled. Sets PAYHOOK_URL, PAYHOOK_ADMIN_KEY and SCRATCH, a folder.
start_api() {
    cargo build --locked # `cargo install` takes the program out of the target folder.
    SCRATCH=$(mktemp -d)
    export PAYHOOK_URL='' PAYHOOK_ADMIN_KEY=ci-admin-key-0123456789
    touch "$SCRATCH/hosts" "$SCRATCH/stdout"
    target/debug/payhook api --dev --listen 127.0.0.1:0 --data-dir "$SCRATCH/data" --test-hosts-file "$SCRATCH/hosts" \
        >"$SCRATCH/stdout" &
    API_PID=$!
    trap 'kill "$API_PID"; wait "$API_PID"; rm -rf "$SCRATCH"' EXIT
    until PAYHOOK_URL=$(grep -om1 'http://[0-9.:]*' "$SCRATCH/stdout"); do
        kill -0 "$API_PID"
        sleep 0.1
    done
}

# wait_for_text FILE TEXT: after a minute without it, shows the file and fails.
wait_for_text() {
    for _ in {1..600}; do
        grep -qsF "$2" "$1" && return
        sleep 0.1
    done
    echo "no '$2' in $1:" >&2
    cat "$1" >&2
    return 1
}

# built_binary: builds it, once for all checks, and prints its path. PAYHOOK_TEST_BINARY names another, such as a release.
built_binary() {
    [[ -n ${PAYHOOK_TEST_BINARY:-} ]] || cargo build --locked || return
    realpath "${PAYHOOK_TEST_BINARY:-target/debug/payhook}"
}
