# shellcheck shell=bash disable=SC2154  # test-qemu sets the options, and $work
# Sourced by test-qemu: starts and stops the three nodes, and sends TCP through them.

# start_edges NAMESPACE...: an edge that runs no node is a plain Linux router.
start_edges() {
    local edge
    for edge; do
        spawn "$edge" "$binary" --socket "$work/$edge.sock" run host core
    done
}

# configure PORT...: writes the core's configuration. $settings holds further top-level keys.
configure() {
    local port
    {
        printf 'offload = %s\n%s\n' "$offload" "${settings-}"
        for port; do
            printf '[[port]]\nname = "%s"\nzero-copy = "%s"\n' "$port" "$zero_copy"
        done
    } | guest_file /etc/cutthru/cutthru.toml
}

start_core() {
    configure eth1 eth2
    guest systemctl start cutthru
}

stop_nodes() {
    local edge
    guest systemctl stop cutthru
    [[ $(guest systemctl show --value -p Result cutthru) == success ]] ||
        fail "the node did not stop cleanly"
    for edge in edge1 edge2; do
        end_processes TERM "$edge"
        wait_until "$edge to stop" is_empty "$edge"
    done
}

is_empty() {
    [[ ! $(ip netns pids "cutthru-qemu-$$-$1") ]]
}

# counter NAME: one of the core's.
counter() {
    guest cutthru show counters --json | grep -oP "\"$1\": *\\K[0-9]+"
}

# transfer BYTES: one TCP connection, which trickles until the core swaps both directions.
transfer() {
    local bytes=$1 sent=$work/sent received=$work/received stream receiver swapped arrived
    spawn host2 busybox nc -l -p 5000 -e dd "of=$received" bs=64k
    receiver=$!
    wait_until "host2 to listen" inside host2 sh -c 'ss -Hltn | grep -q :5000'
    wait_until "host2 to answer" reaches_host2
    exec {stream}> >(tee "$sent" | inside host1 bash -c 'cat >/dev/tcp/198.18.4.2/5000')
    wait_until "data and acknowledgements to be cut through" trickle "$stream"

    swapped=$(counter swapped) arrived=$(arrived)
    send "$bytes" >&"$stream"
    exec {stream}>&-
    wait_until "the transfer to end" has_ended "$receiver"
    cmp "$sent" "$received" || fail "host2 did not receive what host1 sent"

    # The driver's count is a witness that does not depend on the node's.
    arrived=$(($(arrived) - arrived))
    swapped=$(($(counter swapped) - swapped))
    say "$(stat -c %s "$received") bytes arrived intact; the core swapped $swapped of $arrived frames"
    ((swapped >= bytes / 1500 && swapped * 100 >= arrived * 98)) || fail "too few frames were swapped"
    [[ $offload == false ]] || (($(counter offloaded) > 0)) || fail "XDP swapped nothing on this kernel"
    # So that the next connection is the only one with labels.
    guest cutthru reclaim >/dev/null
}

reaches_host2() {
    inside host1 busybox ping -q -c 1 -W 1 198.18.4.2 >/dev/null
}

send() {
    timeout --foreground "$TIMEOUT" head -c "$1" /dev/urandom || fail "the transfer stalled"
}

trickle() {
    send 10000 >&"$1"
    (($(guest cutthru show flows | grep -c ':5000.*swap') == 2))
}

arrived() {
    guest 'cat /sys/class/net/eth?/statistics/rx_packets' | awk '{ sum += $1 } END { print sum }'
}
