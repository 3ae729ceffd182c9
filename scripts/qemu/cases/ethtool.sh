# shellcheck shell=bash disable=SC2154  # test-qemu sets the options
# The number of queues and the size of the rings are changed under a running node.

run_case() {
    local size sizes=(128 256)
    # More than a socket's own share of buffers, and then the default again.
    [[ $nic != igb ]] || sizes=(4096 256)
    guest 'ethtool -L eth1 combined 1 && ethtool -L eth2 combined 1'
    start_edges edge1 edge2
    start_core
    transfer 500000

    if [[ $nic == igb ]]; then
        guest 'ethtool -L eth1 combined 2 && ethtool -L eth2 combined 2'
        wait_until "the node to take the new queues" port_has queues 2
    else
        guest '! ethtool -L eth1 combined 2 2>/dev/null' ||
            fail "virtio-net now changes its queues under XDP"
    fi
    transfer 1000000

    for size in "${sizes[@]}"; do
        guest "ethtool -G eth1 rx $size tx $size && ethtool -G eth2 rx $size tx $size"
        # The node asks the drivers once a second.
        sleep 3
        wait_until "both ports to be attached" port_has up true
        transfer 1000000
    done
    assert_no_faults
    stop_core
    wait_until "the queues to be free" guest 'ethtool -L eth1 combined 2 && ethtool -L eth2 combined 2'
}
