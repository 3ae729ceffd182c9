# shellcheck shell=bash
# Sourced by test-qemu: builds the guest's only file system.

# What the guest has besides cutthru, systemd and BusyBox. A case may add to both.
MODULES=(virtio_pci virtio_net igb tun veth sch_ingress cls_u32 act_mirred)
PROGRAMS=(ip tc ethtool systemctl)

# build_image KERNEL_DIRECTORY BINARY ROOT: fills ROOT, and writes it out as an initramfs.
build_image() {
    local kernel=$1 binary=$2 root=$3 applet program target
    mkdir -p "$root"/{bin,sbin,dev,proc,sys,run,tmp,var/tmp,etc/cutthru,etc/systemd/system}
    add_program "$root" "$(command -v busybox)" /bin/busybox
    for applet in $(busybox --list); do
        [[ $applet == busybox ]] || ln -s busybox "$root/bin/$applet"
    done
    for program in "${PROGRAMS[@]}"; do
        have "$program" || fail "the guest needs $program; install it"
        add_program "$root" "$(command -v "$program")" "/usr/bin/$program"
    done
    # BusyBox's shell prefers its own applets to the programs above.
    rm "$root/bin/sh"
    add_program "$root" "$(command -v dash)" /bin/sh
    ln -s /bin/busybox "$root/sbin/modprobe"
    add_program "$root" "$binary" /usr/bin/cutthru
    add_modules "$root" "$kernel"
    install scripts/qemu/{init,agent} "$root"

    # This machine's systemd, with no more units than the node's own needs.
    for target in /lib/systemd/systemd /usr/lib/systemd/systemd-executor; do
        [[ ! -e $target ]] || add_program "$root" "$target" "$target"
    done
    cp /etc/os-release "$root/etc"
    local units=$root/etc/systemd/system
    for target in sysinit basic network-online; do
        echo '[Unit]' >"$units/$target.target"
    done
    printf '[Service]\nExecStart=/agent\nStandardOutput=null\nEnvironment=PATH=/usr/bin:/bin:/sbin\n' \
        >"$units/agent.service"
    cp packaging/cutthru.service "$units"
    mkdir "$units/cutthru.service.d"
    printf '[Service]\nStandardOutput=file:/dev/ttyS0\nDeviceAllow=/dev/ttyS0 w\n' \
        >"$units/cutthru.service.d/no-journal.conf"
    printf '[Unit]\nStartLimitIntervalSec=0\n' >"$units/cutthru.service.d/any-number-of-starts.conf"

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
