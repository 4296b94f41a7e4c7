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
