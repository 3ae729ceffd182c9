# shellcheck shell=bash disable=SC2154  # test-qemu sets the options, and $work
# Sourced by test-qemu: starts and stops the three nodes, and sends TCP through them.

transfers=0

# start_edges NAMESPACE...: an edge that runs no node is a plain Linux router. Here and in
# `configure`, a case may set $framing.
start_edges() {
    local edge
    for edge; do
        spawn "$edge" "$binary" --socket "$work/$edge.sock" run host core ${framing:+--framing "$framing"}
        wait_until "$edge to start" has_node "$edge"
    done
}

# configure PORT...: writes the core's configuration. $settings holds further top-level keys.
configure() {
    local port
    {
        printf 'offload = %s\n%s\n' "$offload" "${settings-}"
        for port; do
            printf '[[port]]\nname = "%s"\nzero-copy = "%s"\n' "$port" "$zero_copy"
            [[ ! ${framing-} ]] || echo "framing = \"$framing\""
        done
    } | guest_file /etc/cutthru/cutthru.toml
}

start_core() {
    configure eth1 eth2
    guest systemctl start cutthru
}

stop_core() {
    [[ $(guest 'systemctl stop cutthru && systemctl show --value -p Result cutthru') == success ]] ||
        fail "the node did not stop cleanly"
}

stop_nodes() {
    local edge
    stop_core
    for edge in edge1 edge2; do
        end_processes TERM "$edge"
        wait_until "$edge to stop" is_empty "$edge"
    done
}

has_node() {
    ! is_empty "$1"
}

is_empty() {
    [[ ! $(ip netns pids "cutthru-qemu-$$-$1") ]]
}

# counter NAME: one of the core's.
counter() {
    guest cutthru show counters --json | grep -oP "\"$1\": *\\K[0-9]+"
}

# port_has KEY VALUE: whether `show ports --json` says so of both ports.
port_has() {
    (($(guest cutthru show ports --json | grep -cE "\"$1\": *$2\b") == 2))
}

# Frames that the core has pushed, swapped or popped.
labelled() {
    guest cutthru show counters --json | grep -oP '"(pushed|swapped|popped)": *\K[0-9]+' | add_up
}

add_up() {
    awk '{ sum += $1 } END { print sum }'
}

# transfer BYTES: one TCP connection, which trickles until both directions are labelled. The core
# swaps them if both edges run a node. If only one does, it pushes one and pops the other.
transfer() {
    local bytes=$1 sent=$work/sent received=$work/received stream receiver switched arrived
    # An earlier connection may still have its labels.
    local port=$((5000 + ++transfers)) actions=swap
    has_node edge1 && has_node edge2 || actions='push|pop'
    spawn host2 busybox nc -l -p "$port" -e dd "of=$received" bs=64k
    receiver=$!
    wait_until "host2 to listen" inside host2 sh -c "ss -Hltn | grep -q :$port"
    wait_until "host2 to answer" reaches_host2
    exec {stream}> >(tee "$sent" | inside host1 bash -c "cat >/dev/tcp/198.18.4.2/$port")
    wait_until "data and acknowledgements to be cut through" trickle "$stream" ":$port .*($actions)"

    switched=$(labelled) arrived=$(arrived)
    send "$bytes" >&"$stream"
    exec {stream}>&-
    wait_until "the transfer to end" has_ended "$receiver"
    cmp "$sent" "$received" || fail "host2 did not receive what host1 sent"

    # The driver's count is a witness that does not depend on the node's.
    arrived=$(($(arrived) - arrived))
    switched=$(($(labelled) - switched))
    say "$(stat -c %s "$received") bytes arrived intact; $actions: $switched of $arrived frames"
    ((switched >= bytes / 1500 && switched * 100 + 1000 >= arrived * 98)) ||
        fail "too few frames were switched"
    [[ $offload == false ]] || (($(counter offloaded) > 0)) || fail "XDP sent nothing on this kernel"
}

# No port has stalled, and no frame was cut short or met a wrong descriptor.
assert_no_faults() {
    ! guest cutthru show counters --json |
        grep -E '"(.x_stalls|drop_truncated|drop_bad_.*|xsk_.x_invalid_descs)": *[1-9]' ||
        fail "the core has counted a fault"
}

reaches_host2() {
    inside host1 busybox ping -q -c 1 -W 1 198.18.4.2 >/dev/null
}

send() {
    timeout --foreground "$TIMEOUT" head -c "$1" /dev/urandom || fail "the transfer stalled"
}

# trickle DESCRIPTOR PATTERN: sends a little, and looks for both directions in `show flows`.
trickle() {
    send 10000 >&"$1"
    (($(guest cutthru show flows | grep -cE "$2") == 2))
}

arrived() {
    guest 'cat /sys/class/net/eth?/statistics/rx_packets' | add_up
}
