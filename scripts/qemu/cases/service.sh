# shellcheck shell=bash
# TCP is cut through under the packaged unit, also after a reload has taken a port and given it back.

run_case() {
    start_edges edge1 edge2
    start_core
    guest cutthru show ports
    transfer 20000000
    guest 'echo nonsense >/etc/cutthru/cutthru.toml && ! systemctl reload cutthru' >/dev/null ||
        fail "systemd did not hear that a reload failed"
    configure eth2
    guest systemctl reload cutthru
    wait_until "eth1 to go" guest '! cutthru show ports | grep -q eth1'
    configure eth1 eth2
    guest systemctl reload cutthru
    transfer 2000000
    [[ $(guest systemctl show --value -p NRestarts cutthru) == 0 ]] || fail "systemd restarted the node"
}
