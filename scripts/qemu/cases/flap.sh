# shellcheck shell=bash
# A port carries traffic again after its cable was pulled, and after it was set down, under load.

run_case() {
    start_edges edge1 edge2
    start_core
    transfer 1000000
    flap "monitor set_link '{\"name\": \"card2\", \"up\": false}'" \
        "monitor set_link '{\"name\": \"card2\", \"up\": true}'"
    flap "guest ip link set eth2 down" \
        "guest 'ip link set eth2 up && ip route add 198.18.4.0/24 via 198.18.3.2'"
    assert_no_faults
}

# flap DOWN UP: two commands.
flap() {
    local load
    spawn host1 busybox ping -q -i 0.01 -w "$TIMEOUT" -s 1000 198.18.4.2
    load=$!
    eval "$1"
    wait_until "eth2 to be down" guest 'cutthru show ports | grep -q "eth2 *down"'
    eval "$2"
    wait_until "eth2 to be up" port_has up true
    kill "$load"
    transfer 1000000
}
