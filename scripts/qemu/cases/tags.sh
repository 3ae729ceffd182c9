# shellcheck shell=bash disable=SC2154,SC2034  # test-qemu sets and reads the options
# A tagged frame is Linux's, though the card or a veth's peer takes the tag out, and a VLAN interface
# can be a port. The kernel outside the guest need not have VLANs.

MODULES+=(8021q)

run_case() {
    local stripping
    stripping=$(guest 'ethtool -k eth1 | grep rx-vlan-offload')
    start_core
    tags_from_a_card
    stop_core
    [[ $(guest 'ethtool -k eth1 | grep rx-vlan-offload') == "$stripping" ]] ||
        fail "the card's setting was not restored"
    tags_from_a_veth
}

tags_from_a_card() {
    local mac routed
    wait_until "host2 to answer" reaches_host2
    # Without a VLAN interface, the card's filter would drop the frames.
    guest 'ip link add link eth1 name v5 up type vlan id 5 && echo 0 >/proc/sys/net/ipv4/conf/v5/forwarding'
    mac=$(guest cat /sys/class/net/eth1/address) routed=$(counter routed)
    for _ in {1..20}; do
        send_frame "${mac//:/} 020000000001 8100 0005 0800 $DATAGRAM"
    done
    wait_until "Linux to get the tagged frames" guest grep -qx 20 /sys/class/net/v5/statistics/rx_packets
    (($(counter routed) == routed)) || fail "a tagged frame was routed as untagged"
    send_frame "${mac//:/} 020000000001 0800 $DATAGRAM"
    wait_until "the same datagram to be routed without its tag" has_routed_more_than "$routed"
    guest ip link delete v5
}

# UDP from 198.18.2.1 to 198.18.4.2.
DATAGRAM='4500 002e 0000 0000 4011 e897 c612 0201 c612 0402 0fa0 1388 001a 0000 000000000000000000000000000000000000'

send_frame() {
    # shellcheck disable=SC2016  # for Perl
    inside edge1 perl -e 'socket(S, 17, 3, 0); ($frame = shift) =~ tr/ //d;
        send(S, pack("H*", $frame), 0, pack("S x2 i x12", 17, shift)) or die $!' \
        "$1" "$(inside edge1 cat /sys/class/net/core/ifindex)"
}

has_routed_more_than() {
    (($(counter routed) > $1))
}

# `far` reaches `near` on VLAN 5, and the guest routes for it.
tags_from_a_veth() {
    local tagged=(ip netns exec far busybox ping -q -c 3 -i 0.2 -W 2 198.18.4.2)
    guest 'ip netns add far && ip link add near up type veth peer name far netns far'
    guest 'ip link add link near name near.5 up type vlan id 5 && ip address add 198.19.5.1/24 dev near.5'
    guest 'ip -n far link set far up && ip -n far link add link far name far.5 up type vlan id 5'
    guest 'ip -n far address add 198.19.5.2/24 dev far.5 && ip -n far route add default via 198.19.5.1'
    guest 'ip address add 198.19.0.1/24 dev near'
    wait_until "Linux to route the VLAN" guest "${tagged[*]} >/dev/null"

    # Neither of these ports has zero-copy.
    local zero_copy=auto
    configure near eth2
    if guest systemctl start cutthru 2>/dev/null; then
        guest "${tagged[*]} >/dev/null" || fail "the VLAN was cut off"
        guest 'echo 0 >/proc/sys/net/ipv4/conf/near.5/forwarding'
        guest "! ${tagged[*]} >/dev/null" || fail "a tagged frame was routed as untagged"
        guest 'echo 1 >/proc/sys/net/ipv4/conf/near.5/forwarding'
        stop_core
    else
        guest 'systemctl stop cutthru; systemctl reset-failed'
        grep -q 'near has a VLAN interface and hides tags' "$work/core.log" || fail "no node started"
        say "This kernel hides a veth's tags, and the port was refused"
    fi

    # A port in generic mode leaves a datagram to Linux unless its checksum is complete.
    guest 'ip netns exec far ethtool -K far.5 tx off >/dev/null'
    configure near.5 eth2
    guest systemctl start cutthru
    guest "${tagged[*]} >/dev/null" || fail "the VLAN interface did not work as a port"
    spawn host2 busybox nc -l -p 4999 -e dd "of=$work/received" bs=64k
    wait_until "host2 to listen" inside host2 sh -c 'ss -Hltn | grep -q :4999'
    guest 'head -c 500000 /dev/zero | ip netns exec far nc 198.18.4.2 4999'
    wait_until "TCP to cross the VLAN interface" cmp -s -n 500000 "$work/received" /dev/zero
    (($(counter routed) > 5)) || fail "Linux forwarded it, not the node"
    stop_core
    guest 'ip link delete near && ip netns delete far'
}
