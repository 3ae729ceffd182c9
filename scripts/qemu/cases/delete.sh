# shellcheck shell=bash disable=SC2154,SC2034  # test-qemu sets and reads the options
# A veth is deleted under the node. Its program is bound to the device, and before Linux 7.3.6 that
# crashes the kernel if the verifier has moved the program.

run_case() {
    local zero_copy=auto
    guest 'ip link add near up type veth peer name far && ip link set far up'
    guest ip address add 198.19.0.1/24 dev near
    configure near eth2
    guest systemctl start cutthru
    guest ip link delete near || fail "the port could not be deleted"
    wait_until "the node to notice" grep -q 'near: left to Linux' "$work/core.log"
    wait_until "host2 to answer" reaches_host2
    ! grep -E 'Oops|BUG:' "$work/core.log" || fail "the kernel has crashed"
}
