# shellcheck shell=bash
# Sourced by the other scripts, from the top of the checkout: gets this machine ready.

BUILD_PACKAGES=(build-essential ca-certificates clang llvm libclang-dev libelf-dev zlib1g-dev m4
    libpcap-dev pkg-config iproute2)
# Programs taken out of their packages, because installing those would start a daemon.
TOOLS=${CARGO_TARGET_DIR:-$PWD/target}/tools

PATH=$PATH:/usr/sbin:/sbin:${CARGO_HOME:-$HOME/.cargo}/bin:$TOOLS

say() {
    printf '==> %s\n' "$*" >&2
}

fail() {
    printf '%s: %s\n' "$0" "$*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# What to put before a command that needs root.
AS_ROOT=()
if ((EUID != 0)); then
    have sudo || fail "network namespaces need root; install sudo, or run this as root"
    AS_ROOT=(sudo env "PATH=$PATH")
fi

update_package_lists() {
    if [[ -z ${lists_updated-} ]]; then
        # One unreachable source is no reason to stop: what follows fails if it matters.
        "${AS_ROOT[@]}" apt-get -qq update || true
        lists_updated=1
    fi
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    if ! have apt-get; then
        say "This is not Debian, so nothing is installed. You need the equivalents of: $*"
        return
    fi
    local package missing=()
    for package; do
        # shellcheck disable=SC2016  # the format is dpkg's, not the shell's
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "Installing these Debian packages: ${missing[*]}"
    update_package_lists
    "${AS_ROOT[@]}" env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get -q -y --no-install-recommends --no-remove install "${missing[@]}" ||
        fail "apt-get could not install ${missing[*]}; its reason is above"
}

# unpack_package PACKAGE: unpacks it into $TOOLS/PACKAGE, and installs only its libraries.
unpack_package() {
    local package=$1 libraries unpacked
    [[ -d $TOOLS/$package ]] && return
    have apt-get || fail "the tests need $package; install it"
    say "Unpacking Debian's $package into $TOOLS; no service is installed"
    update_package_lists
    mapfile -t libraries < <(LC_ALL=C apt-cache depends "$package" |
        awk '$1 == "Depends:" && $2 ~ /^lib/ && $2 !~ /^libjs/ { print $2 }')
    install_packages "${libraries[@]}"
    mkdir -p "$TOOLS"
    unpacked=$(mktemp -d "$TOOLS/unpacked.XXXXXX")
    (cd "$unpacked" && apt-get -qq -o APT::Sandbox::User=root download "$package")
    dpkg-deb --extract "$unpacked"/*.deb "$unpacked/root"
    mv "$unpacked/root" "$TOOLS/$package"
    rm -r "$unpacked"
}

# unpack_tools PACKAGE PROGRAM...: puts only these programs in $TOOLS.
unpack_tools() {
    local package=$1 program
    shift
    have "$1" && return
    unpack_package "$package"
    for program; do
        mv "$TOOLS/$package"/usr/*bin/"$program" "$TOOLS"
    done
    rm -r "${TOOLS:?}/$package"
}

# at_least VERSION MINIMUM
at_least() {
    printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet
}

rust_version() {
    cargo --version 2>/dev/null | cut -d ' ' -f 2
}

# Finds or installs a Rust that is new enough. A rustup user's default toolchain stays as it is.
install_rust() {
    local needed offered
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    at_least "$(rust_version)" "$needed" && return
    if have rustup; then
        say "Using Rust $needed, which rustup installs if it is missing"
        rustup toolchain install "$needed" --profile minimal --no-self-update
        export RUSTUP_TOOLCHAIN=$needed
        PATH=$(dirname "$(rustup which cargo)"):$PATH
    elif have apt-get && ! have cargo; then
        # Debian's `cargo` is too old, but it keeps a recent Rust for building web browsers.
        update_package_lists
        offered=$(LC_ALL=C apt-cache policy cargo-web | awk '$1 == "Candidate:" { print $2 }')
        if [[ $offered == [0-9]* ]] && at_least "$offered" "$needed"; then
            install_packages rustc-web cargo-web
        fi
    fi
    at_least "$(rust_version)" "$needed" ||
        fail "Rust $needed or later is needed; install rustup from https://rustup.rs and try again"
}

install_rust_linters() {
    cargo fmt --version &>/dev/null && cargo clippy --version &>/dev/null && return
    if have rustup; then
        say "Adding rustfmt and clippy with rustup"
        rustup component add rustfmt clippy
    else
        install_packages rustfmt-web rust-web-clippy
    fi
}

# Sets up for building, and installs any further packages that are named.
set_up() {
    install_packages "${BUILD_PACKAGES[@]}" "$@"
    install_rust
}
