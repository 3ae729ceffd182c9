# shellcheck shell=bash
# A lone packet after idleness is forwarded in each polling mode, with nothing behind it to push it.

run_case() {
    local settings before
    for settings in '' 'busy-poll = true' 'poll = "spin"'; do
        start_core
        wait_until "host2 to answer" reaches_host2
        before=$(counter routed)
        for _ in 1 2 3; do
            sleep 1.3
            inside host1 busybox ping -q -c 1 -W 20 198.18.4.2 >/dev/null ||
                fail "a lone packet was lost, with ${settings:-the defaults}"
        done
        (($(counter routed) >= before + 6)) || fail "Linux forwarded it, not the node"
        assert_no_faults
        stop_core
    done
}
