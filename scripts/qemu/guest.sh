# shellcheck shell=bash disable=SC2154  # test-qemu sets the options, and $work
# Sourced by test-qemu: boots the guest, builds the network around it, and runs commands in both.

NAMESPACES=(host1 edge1 qemu edge2 host2)
# Zero-copy needs the driver to map its buffers for DMA, which iommu_platform makes it do. A case may
# add to these options.
VIRTIO_OPTIONS=mq=on,vectors=6,disable-legacy=on,iommu_platform=on

boot() {
    local name cards=() side
    for name in "${NAMESPACES[@]}"; do
        ip netns add "cutthru-qemu-$$-$name"
    done
    build_image "$KERNEL" "$binary" "$work/root" >"$work/initramfs"
    for side in 1 2; do
        cards+=(-device "pcie-root-port,id=slot$side,chassis=$side")
        local tap="tap,id=link$side,ifname=tap$side,script=no,downscript=no"
        local card="id=card$side,bus=slot$side,netdev=link$side,romfile="
        case $nic in
        igb) cards+=(-netdev "$tap" -device "igb,$card") ;;
        virtio) cards+=(-netdev "$tap,queues=2" -device "virtio-net-pci,$card,$VIRTIO_OPTIONS") ;;
        esac
    done
    mkfifo "$work"/{serial,monitor}.{in,out}
    exec {to_guest}<>"$work/serial.in" {from_guest}<>"$work/serial.out"
    say "Booting"
    QEMU_MODULE_DIR=$QEMU/usr/lib/x86_64-linux-gnu/qemu spawn qemu qemu-system-x86_64 \
        -L "$QEMU/usr/share/qemu" -L "$QEMU/usr/share/seabios" \
        -accel tcg -machine q35 -smp 2 -m 1536 -nodefaults -display none -no-reboot \
        -kernel "$(find "$KERNEL" -type f -name 'vmlinuz*' -print -quit)" -initrd "$work/initramfs" \
        -append 'console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off' \
        -serial "file:$work/core.log" -serial "pipe:$work/serial" -qmp "pipe:$work/monitor" \
        "${cards[@]}"
    answer
    booted=1
    monitor qmp_capabilities '{}'
}

build_network() {
    local side host edge
    for side in 1 2; do
        host=host$side edge=edge$side
        inside qemu ip link set "tap$side" netns "cutthru-qemu-$$-$edge" name core
        inside "$host" ip link add edge type veth peer name host netns "cutthru-qemu-$$-$edge"
        inside "$edge" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    done
    connect host1 edge 198.18.1.1 198.18.1.2
    connect edge1 host 198.18.1.2
    connect edge1 core 198.18.2.1 198.18.2.2
    connect edge2 core 198.18.3.2 198.18.3.1
    connect edge2 host 198.18.4.1
    connect host2 edge 198.18.4.2 198.18.4.1
}

# connect NAMESPACE INTERFACE ADDRESS [GATEWAY]
connect() {
    inside "$1" ip address add "$3/24" dev "$2"
    inside "$1" ip link set "$2" up
    [[ ! ${4-} ]] || inside "$1" ip route add default via "$4"
}

# Runs a shell command in the guest, with its output and exit status. It must fit one line.
guest() {
    printf '%s\n' "$*" >&"$to_guest"
    answer
}

# guest_file PATH: copies standard input to a file in the guest.
guest_file() {
    guest "echo $(base64 -w 0) | base64 -d >$1"
}

answer() {
    local line
    while IFS= read -r -t "$TIMEOUT" -u "$from_guest" line; do
        [[ $line == "exit status "* ]] && return "${line##* }"
        printf '%s\n' "$line"
    done
    fail "the guest does not answer"
}

# monitor COMMAND JSON: a command for QEMU itself.
monitor() {
    printf '{"execute": "%s", "arguments": %s}\n' "$1" "$2" >"$work/monitor.in"
}

# inside NAMESPACE COMMAND...
inside() {
    ip netns exec "cutthru-qemu-$$-$1" "${@:2}"
}

# Like `inside`, in the background. $! is the process.
spawn() {
    ip netns exec "cutthru-qemu-$$-$1" "${@:2}" &>>"$work/$1.log" &
}

has_ended() {
    ! kill -0 "$1" 2>/dev/null
}

# wait_until WHAT COMMAND...
wait_until() {
    local deadline=$((SECONDS + TIMEOUT))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "gave up waiting for $1"
        sleep 0.2
    done
}

# end_processes SIGNAL NAMESPACE
end_processes() {
    ip netns pids "cutthru-qemu-$$-$2" | xargs --no-run-if-empty kill "-$1"
}

clean_up() {
    local status=$? name
    set +e
    if ((status != 0)); then
        [[ ! ${booted-} ]] ||
            (TIMEOUT=20 guest 'cutthru show ports; cutthru show flows; cutthru show counters') >&2
        tail -n 40 "$work"/*.log >&2
    fi
    disown -a
    for name in "${NAMESPACES[@]}"; do
        end_processes KILL "$name"
        ip netns delete "cutthru-qemu-$$-$name"
    done
    rm -r "$work"
}
