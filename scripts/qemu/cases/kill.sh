# shellcheck shell=bash
# Linux routes after the node is killed under load, and the node that systemd starts switches again.

run_case() {
    local load
    start_edges edge1 edge2
    start_core
    transfer 1000000
    spawn host1 busybox ping -q -i 0.01 -w "$TIMEOUT" -s 1000 198.18.4.2
    load=$!
    guest systemctl kill --signal KILL cutthru
    wait_until "systemd to restart the node" guest \
        'systemctl show -p NRestarts -p SubState cutthru | grep -cE "=(1|running)$" | grep -q 2'
    kill "$load"
    transfer 1000000
    assert_no_faults

    guest 'systemctl kill --signal KILL cutthru; systemctl stop cutthru; systemctl reset-failed'
    wait_until "Linux to route" reaches_host2
    # A node that is killed cannot turn VLAN stripping on again.
    [[ ${nic-} != igb ]] || guest 'ethtool -K eth1 rxvlan on && ethtool -K eth2 rxvlan on' >/dev/null
}
