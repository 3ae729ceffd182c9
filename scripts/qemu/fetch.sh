# shellcheck shell=bash
# Sourced by test-qemu: unpacks QEMU and kernels from Debian's packages, and installs neither.

# fetch_once DIRECTORY FUNCTION ARGUMENT...: has FUNCTION download packages into the current
# directory, and unpacks them into DIRECTORY, unless that has been done.
fetch_once() {
    local directory=$1 work=$1.partial package
    mkdir -p "$(dirname "$directory")"
    (
        flock 9
        [[ ! -d $directory ]] || exit 0
        say "Unpacking Debian's packages into $directory; they are not installed"
        rm -rf "$work"
        mkdir -p "$work"/{lists/partial,root/usr/lib}
        ln -s usr/lib "$work/root/lib"
        cd "$work" || exit
        "${@:2}"
        for package in *.deb; do
            dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C root
        done
        [[ ! -d root/lib/modules ]] || depmod -b root "$(ls root/lib/modules)"
        mv root "$directory"
        rm -r "$work"
    ) 9>"$directory.lock"
}

# use_suites SUITE...: sets APT to options that give apt lists of its own in the current
# directory, so that this machine's sources and packages stay as they are.
use_suites() {
    local mirror suite
    update_package_lists
    # shellcheck disable=SC2016  # the format is apt's, not the shell's
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ $mirror ]] || fail "apt knows no Debian mirror; run this on Debian"
    for suite; do
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
    done >sources.list
    APT=(-qq -o "Dir::Etc::SourceList=$PWD/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD" -o Dir::State::status=/dev/null
        -o Acquire::Languages=none -o APT::Sandbox::User=root)
    apt-get "${APT[@]}" update || fail "cannot read $*; name a suite such as bookworm"
    APT+=(-t "${*: -1}")
}

# dependencies PACKAGE PATTERN
dependencies() {
    LC_ALL=C apt-cache "${APT[@]}" depends "$1" |
        awk -v pattern="$2" '$1 ~ /^ *(Pre)?Depends:$/ && $2 ~ pattern { print $2 }'
}

# Only QEMU's libraries are installed: QEMU itself can force out another version's tools.
download_qemu() {
    local suites libraries
    suites=("$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)")
    # Debian 12's own QEMU is too old to have igb.
    [[ ${suites[0]} != bookworm ]] || suites+=(bookworm-backports)
    use_suites "${suites[@]}"
    mapfile -t libraries < <(dependencies qemu-system-x86 ^lib)
    install_packages "${libraries[@]}"
    apt-get "${APT[@]}" download qemu-system-{x86,common,data} seabios busybox-static
}

# download_kernel SUITE
download_kernel() {
    local image parts versioned='^linux-(image|binary|modules|base)-[0-9]'
    use_suites "$1"
    image=$(dependencies linux-image-amd64 "$versioned") || fail "$1 has no kernel"
    # Recent kernels come in several packages.
    mapfile -t parts < <(dependencies "$image" "$versioned")
    apt-get "${APT[@]}" download "$image" "${parts[@]}"
}
