# shellcheck shell=bash disable=SC2154  # test-qemu sets the options
# Two workers each take a queue of both ports.

run_case() {
    local port
    start_edges edge2
    settings=$'cpus = [0, 1]\nmetrics = "127.0.0.1:9753"' start_core
    for port in {6000..6031}; do
        wait_until "host2 to refuse port $port" is_refused "$port"
    done
    [[ $offload == true ]] ||
        (($(guest wget -q -O - http://127.0.0.1:9753/metrics | grep -c 'worker_packets.* [1-9]') == 2)) ||
        fail "a worker took no frame"
    transfer 2000000
    start_edges edge1
    transfer 2000000
    assert_no_faults
}

# The card spreads connections over its queues by hash.
is_refused() {
    [[ $(inside host1 env LC_ALL=C timeout 5 bash -c ": >/dev/tcp/198.18.4.2/$1" 2>&1) == *refused* ]]
}
