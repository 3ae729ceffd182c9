# shellcheck shell=bash
# A lab inside the guest, whose kernel has netem: `measure --delay` finds what `lab link --delay` adds.

MODULES+=(bridge sch_netem sch_tbf)
PROGRAMS+=(unshare)

run_case() {
    local option before after
    printf '[[port]]\nname = "%s"\nsfl = true\n' eth1 eth2 | guest_file /tmp/sfl.toml
    for option in '' --offload; do
        guest cutthru lab up --nodes 2 -c /tmp/sfl.toml "$option" >/dev/null
        before=$(round_trip)
        guest cutthru lab link edge1 edge2 --delay 100 --rate 10
        [[ $(guest cutthru lab exec host1 ping -c 1 -w 60 198.18.3.2) =~ time=([2-9][0-9]{2}|[0-9]{4}) ]] ||
            fail "a ping was not delayed"
        after=$(round_trip)
        say "The least round trip was $before ms, and then $after ms"
        ((before < 200 && after >= 200)) || fail "measure did not find the delay"
        guest cutthru lab down
    done
}

# In whole milliseconds.
round_trip() {
    guest cutthru lab exec edge1 cutthru measure eth2 198.18.3.0/24 --delay --count 1 |
        tee /dev/stderr | grep -oP 'min/median/max \K[0-9]+' | tail -n 1
}
