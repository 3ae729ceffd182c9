# shellcheck shell=bash
# Sourced by test-qemu: fetches QEMU and a kernel, and builds the guest's only file system.

MODULES=(virtio_pci virtio_net tun sch_ingress cls_u32 act_mirred)

# fetch_qemu DIRECTORY: unpacks QEMU and BusyBox there, and installs only libraries. Installing
# QEMU itself can force out another version's tools.
fetch_qemu() {
    local work=$1.partial libraries package
    [[ -d $1 ]] && return
    say "Unpacking QEMU and BusyBox into $1"
    update_package_lists
    mapfile -t libraries < <(LC_ALL=C apt-cache depends qemu-system-x86 |
        awk '$1 == "Depends:" && $2 ~ /^lib/ { print $2 }')
    install_packages "${libraries[@]}"
    rm -rf "$work"
    mkdir -p "$work"
    (cd "$work" && apt-get -qq -o APT::Sandbox::User=root download \
        qemu-system-{x86,common,data} seabios busybox-static)
    for package in "$work"/*.deb; do
        dpkg-deb --extract "$package" "$work/root"
    done
    mv "$work/root" "$1"
    rm -r "$work"
}

# fetch_kernel SUITE DIRECTORY: unpacks the suite's kernel there, unless that has been done.
# apt gets lists of its own, so this machine's sources and packages stay as they are.
fetch_kernel() {
    local suite=$1 directory=$2 work=$2.partial mirror image parts package
    [[ -d $directory ]] && return
    say "Unpacking the kernel of Debian's $suite into $directory; it is not installed"
    update_package_lists
    # shellcheck disable=SC2016  # the format is apt's, not the shell's
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ $mirror ]] || fail "apt knows no Debian mirror; run this on Debian"
    rm -rf "$work"
    mkdir -p "$work/lists/partial"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" \
        >"$work/sources.list"
    local own=(-qq -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o Dir::State::status=/dev/null
        -o Acquire::Languages=none -o APT::Sandbox::User=root)
    apt-get "${own[@]}" update || fail "cannot read $suite; name a suite such as bookworm"
    versioned_parts() {
        LC_ALL=C apt-cache "${own[@]}" depends "$1" |
            awk '$1 ~ /Depends:$/ && $2 ~ /^linux-(image|binary|modules|base)-[0-9]/ { print $2 }'
    }
    image=$(versioned_parts linux-image-cloud-amd64) || fail "$suite has no kernel"
    # Recent kernels come in several packages.
    mapfile -t parts < <(versioned_parts "$image")
    (cd "$work" && apt-get "${own[@]}" download "$image" "${parts[@]}")
    mkdir -p "$work/root/usr/lib"
    ln -s usr/lib "$work/root/lib"
    for package in "$work"/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$work/root"
    done
    depmod -b "$work/root" "$(ls "$work/root/lib/modules")"
    mv "$work/root" "$directory"
    rm -r "$work"
}

# build_image KERNEL_DIRECTORY BINARY ROOT: fills ROOT, and writes it out as an initramfs.
build_image() {
    local kernel=$1 binary=$2 root=$3 applet target
    mkdir -p "$root"/{bin,sbin,dev,proc,sys,run,tmp,var/tmp,etc/cutthru,etc/systemd/system}
    add_program "$root" "$(command -v busybox)" /bin/busybox
    for applet in sh cat echo grep ip mount stty uname; do
        ln -s busybox "$root/bin/$applet"
    done
    ln -s /bin/busybox "$root/sbin/modprobe"
    add_program "$root" "$binary" /usr/bin/cutthru
    add_modules "$root" "$kernel"
    install scripts/qemu/{init,obey} "$root"

    # This machine's systemd, with no more units than the node's own needs.
    add_program "$root" "$(command -v systemctl)" /usr/bin/systemctl
    for target in /lib/systemd/systemd /usr/lib/systemd/systemd-executor; do
        [[ ! -e $target ]] || add_program "$root" "$target" "$target"
    done
    cp /etc/os-release "$root/etc"
    local units=$root/etc/systemd/system
    for target in sysinit basic network-online; do
        echo '[Unit]' >"$units/$target.target"
    done
    printf '[Service]\nExecStart=/obey\nStandardOutput=null\nEnvironment=PATH=/usr/bin:/bin:/sbin\n' \
        >"$units/obey.service"
    cp packaging/cutthru.service "$units"
    mkdir "$units/cutthru.service.d"
    printf '[Service]\nStandardOutput=file:/dev/ttyS0\nDeviceAllow=/dev/ttyS0 w\n' \
        >"$units/cutthru.service.d/no-journal.conf"

    (cd "$root" && find . | busybox cpio -o -H newc)
}

# add_program ROOT FILE PLACE: copies a program, and the libraries that it needs.
add_program() {
    local library
    install -D "$2" "$1$3"
    while read -r library; do
        install -D "$library" "$1$library"
    done < <(ldd "$2" 2>/dev/null | grep -o '/[^ ]*')
}

add_modules() {
    local root=$1 kernel=$2 release module
    release=$(ls "$kernel/lib/modules")
    mkdir -p "$root/lib/modules/$release"
    cp "$kernel/lib/modules/$release"/modules.{builtin*,order} "$root/lib/modules/$release"
    while read -r module; do
        cp "$module" "$root/lib/modules/$release"
    done < <(modprobe -d "$kernel" -S "$release" -C /dev/null --show-depends -a "${MODULES[@]}" |
        awk '$1 == "insmod" { print $2 }')
    find "$root/lib/modules" -name '*.xz' -exec busybox unxz {} +
    depmod -b "$root" "$release"
}
