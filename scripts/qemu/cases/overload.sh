# shellcheck shell=bash disable=SC2154  # test-qemu sets the options
# A worker that falls behind a zero-copy card sheds frames, so that IFMP and ping still have buffers.

run_case() {
    local mac worker
    start_edges edge2
    settings='cpus = [1]' start_core
    transfer 500000
    mac=$(guest cat /sys/class/net/eth1/address)
    # An emulated card is slower than a worker, so a busy loop takes most of the worker's core.
    worker=$(guest 'grep -ls ^worker /proc/[0-9]*/task/*/comm | cut -d / -f 5')
    guest "renice -n 19 -p $worker; timeout 14 taskset 2 sh -c 'while :; do :; done' >/dev/null 2>&1 &"
    spawn edge1 "$binary" generate core --via "$mac" --from 198.18.2.1 --to 198.18.4.2 \
        --rate 12000 --seconds 12 --flows 1
    sleep 3
    inside edge1 busybox ping -q -c 20 -i 0.4 -W 5 198.18.2.2 | grep received >&2
    ((PIPESTATUS[0] == 0)) || fail "the router did not answer ping"
    wait_until "the flood to end" is_empty edge1
    guest cutthru show counters | grep -E 'drop|xsk_rx' >&2 || true
    [[ $zero_copy != require ]] || (($(counter drop_overload) > 0)) || fail "the worker kept up"
    (($(counter ifmp_resets) == 0)) || fail "the adjacency was reset"
    transfer 500000
    assert_no_faults
}
