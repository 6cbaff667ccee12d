# What the scripts in this directory share. They source it from the project's root.
# shellcheck shell=bash

step() {
    printf '\n==> %s\n' "$*"
    "$@"
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs the Debian packages that are missing. One is there if a program has its name, too.
need() {
    local package missing=()
    for package in "$@"; do
        command -v "$package" >/dev/null ||
            [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    step as_root apt-get update -qq
    step as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends "${missing[@]}"
}
