# shellcheck shell=bash disable=SC2154  # test-qemu sets the options
# A lab inside the guest, whose kernel has GRE: a tunnel with checksums works across two nodes. On a
# veth the sender leaves one checksum unfinished: GRE's own around a ping, and the inner one of TCP.

MODULES+=(bridge ip_gre)
PROGRAMS+=(unshare)

run_case() {
    local option='' tunnel
    [[ $offload == false ]] || option=--offload
    guest cutthru lab up --nodes 2 "$option" >/dev/null
    guest 'head -c 300000 /dev/urandom >/tmp/sent'
    for tunnel in gre 'gre csum' 'gretap csum key 7'; do
        add_tunnel host1 198.18.1.1 198.18.3.2 198.19.0.1 "$tunnel"
        add_tunnel host2 198.18.3.2 198.18.1.1 198.19.0.2 "$tunnel"
        # Enough pings to be routed first and labelled later. Their odd length tests the sum's last byte.
        guest "cutthru lab exec host1 ping -q -A -c 30 -s 101 -w 60 198.19.0.2 | grep -q ' 0% packet loss'" ||
            fail "pings were lost in $tunnel"
        guest 'cutthru lab exec host2 nc -l -p 5000 -e dd of=/tmp/received >/dev/null 2>&1 &'
        wait_until "host2 to listen" guest 'cutthru lab exec host2 netstat -ltn 2>&1 | grep -q :5000'
        guest 'cutthru lab exec host1 nc 198.19.0.2 5000 </tmp/sent' >/dev/null
        wait_until "TCP to cross $tunnel" guest 'cmp -s /tmp/sent /tmp/received && rm /tmp/received'
        say "Pings and TCP crossed $tunnel"
        guest 'cutthru lab exec host1 ip link delete tunnel && cutthru lab exec host2 ip link delete tunnel'
    done
    guest "cutthru lab exec edge2 cutthru show counters | grep -qE '^popped +[1-9]'" ||
        fail "Linux forwarded it, not the nodes"
    guest cutthru lab down >/dev/null
}

# add_tunnel HOST LOCAL REMOTE INNER_ADDRESS TYPE_AND_OPTIONS
add_tunnel() {
    guest "cutthru lab exec $1 sh -c 'ip link add tunnel up type $5 local $2 remote $3 && ip address add $4/24 dev tunnel'"
}
