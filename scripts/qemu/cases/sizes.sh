# shellcheck shell=bash
# Datagrams of every length up to the MTU, and TCP, are pushed, popped and swapped whole.

run_case() {
    start_edges edge2
    start_core
    send_every_size pushed popped
    start_edges edge1
    send_every_size swapped
    assert_no_faults
}

# send_every_size COUNTER...: each must count them all. ICMP's checksum covers the payload.
send_every_size() {
    local name before=()
    transfer 1000000
    wait_until "pings to be $*" pings_are "$@"
    for name; do
        before+=("$(counter "$name")")
    done
    # shellcheck disable=SC2016  # for the inner shell
    seq 0 1472 | inside host1 xargs -n 1 -P 4 sh -c \
        'busybox ping -q -c 1 -W 30 -s "$0" 198.18.4.2 >/dev/null || { echo "$0" && exit 255; }' ||
        fail "the ping with that many bytes was lost"
    for name; do
        (($(counter "$name") >= before[0] + 1473)) || fail "some pings were not $name"
        before=("${before[@]:1}")
    done
    say "Datagrams of 28 to 1500 bytes were $*"
}

pings_are() {
    local actions='push|pop'
    [[ $1 != swapped ]] || actions=swap
    inside host1 busybox ping -q -A -c 10 -w 5 198.18.4.2 >/dev/null
    (($(guest cutthru show flows | grep -cE "^pair .*198.18.1.1 .*($actions)") == 2))
}
