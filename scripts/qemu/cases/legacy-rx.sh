# shellcheck shell=bash disable=SC2154  # test-qemu sets the options
# igb's `legacy-rx` leaves XDP no headroom. Workers do without it, and offload changes to generic XDP.

run_case() {
    local mode=native
    [[ $nic == igb ]] || fail "this case needs --nic igb"
    [[ $offload == false ]] || mode=generic
    guest ethtool --set-priv-flags eth1 legacy-rx on
    # With one edge the core pushes and pops, and so moves the start of each frame.
    start_edges edge2
    start_core
    eth1_is_in "$mode" || fail "eth1 is not in $mode mode"
    [[ $offload == false ]] || grep -q 'legacy-rx off' "$work/core.log" || fail "the log has no remedy"
    transfer 1000000

    set_legacy_rx off native
    transfer 500000
    set_legacy_rx on "$mode"
    transfer 500000
    assert_no_faults
    stop_core
    guest ethtool --set-priv-flags eth1 legacy-rx off
}

# set_legacy_rx on|off MODE: under the running node, which must then choose MODE.
set_legacy_rx() {
    guest ethtool --set-priv-flags eth1 legacy-rx "$1"
    wait_until "eth1 to be in $2 mode" eth1_is_in "$2"
    wait_until "both ports to be attached" port_has up true
}

eth1_is_in() {
    guest "cutthru show ports | grep -q '^eth1 .* $1 '"
}
