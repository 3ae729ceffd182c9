# shellcheck shell=bash disable=SC2154,SC2034  # test-qemu sets and reads the options
# The card spreads labelled flows over its queues in the IPv4 framing, and keeps each flow on one.
# In the default framing they all share a queue, and the log says so. Frames are counted by the driver.

# QEMU's virtio-net hashes only with these.
[[ $VIRTIO_OPTIONS == *rss=on* ]] || VIRTIO_OPTIONS+=,rss=on,hash=on

FLOWS=100
FRAMES_PER_FLOW=40

run_case() {
    local settings=$'cpus = [0, 1]\n[policy]\nlifetime = 600' framing sink advised
    # Without a socket, host2 would answer with ICMP errors, which would be switched too.
    # shellcheck disable=SC2016  # for Perl
    spawn host2 perl -MIO::Socket::INET -e \
        '$s = IO::Socket::INET->new(Proto => "udp", LocalPort => 6000); 1 while defined $s->recv($_, 2000)'
    sink=$!
    advised=$(advice_count)

    framing=88b5
    label_flows
    default_framing_uses_one_queue
    stop_nodes

    framing=ipv4
    label_flows
    ipv4_framing_uses_both_queues
    transfer 2000000
    assert_no_faults
    (($(advice_count) == advised + 1)) || fail "the log should recommend the IPv4 framing just once"
    kill "$sink"
}

advice_count() {
    grep -c 'framing = "ipv4"' "$work/core.log" || true
}

label_flows() {
    start_edges edge1 edge2
    start_core
    wait_until "host2 to answer" reaches_host2
    wait_until "all flows to be cut through" are_all_swapped
}

are_all_swapped() {
    send_flows 1 "$FLOWS" 4
    (($(guest cutthru show flows | grep -cE ':6000 .*swap') == FLOWS))
}

default_framing_uses_one_queue() {
    local queues counters
    read_counters
    count_by_queue 1 "$FLOWS" 4
    say "Frames by queue, in the 88b5 framing: ${queues[*]}"
    ((queues[0] >= FLOWS * 4 || queues[1] >= FLOWS * 4)) || fail "this card spreads 88B5 frames"
}

# The flows are sent one at a time, since the driver cannot tell them apart.
ipv4_framing_uses_both_queues() {
    local flow queue queues counters flows=(0 0) switched
    switched=$(labelled)
    read_counters
    for ((flow = 1; flow <= FLOWS; flow++)); do
        wait_until "a clear count of flow $flow" has_clear_count "$flow"
        queue=$((queues[1] > queues[0]))
        ((queues[queue] >= FRAMES_PER_FLOW)) || fail "flow $flow was split: ${queues[*]}"
        ((++flows[queue]))
    done
    say "Flows of $FRAMES_PER_FLOW frames by queue, in the ipv4 framing: ${flows[*]}; none was split"
    (($(labelled) - switched >= FLOWS * FRAMES_PER_FLOW)) || fail "some frames had no label"
    ((flows[0] * 3 >= FLOWS && flows[1] * 3 >= FLOWS)) || fail "a queue took less than a third"
}

# The driver also counts IFMP and ARP, a few frames a second. Too many of those could hide a split.
has_clear_count() {
    count_by_queue "$1" "$1" "$FRAMES_PER_FLOW"
    ((queues[0] + queues[1] <= FRAMES_PER_FLOW * 5 / 4))
}

# count_by_queue FIRST LAST FRAMES: sends these flows, and sets $queues to what each queue of eth1
# has received since the counters were last read.
count_by_queue() {
    local before=("${counters[@]}") expected
    expected=$(($(delivered) + ($2 - $1 + 1) * $3))
    send_flows "$@"
    wait_until "host2 to get flows $1 to $2" has_delivered "$expected"
    read_counters
    queues=($((counters[0] - before[0])) $((counters[1] - before[1])))
}

# igb counts packets for each queue, and virtio-net counts those that went through XDP.
read_counters() {
    mapfile -t counters < <(guest "ethtool -S eth1 | grep -E 'rx(_queue_[01]|[01]_xdp)_packets'" |
        awk '{ print $2 }')
    ((${#counters[@]} == 2)) || fail "the driver does not count frames for two queues"
}

# send_flows FIRST LAST FRAMES: the flows differ only in their source ports. A flow's datagrams
# differ in length and Identification, so that a framing whose addresses followed those would split it.
send_flows() {
    # shellcheck disable=SC2016  # for Perl
    inside host1 perl -MSocket -e 'for $flow ($ARGV[0] .. $ARGV[1]) {
        socket(S, PF_INET, SOCK_DGRAM, 0) && bind(S, sockaddr_in(20000 + $flow, INADDR_ANY)) or die $!;
        send(S, "x" x (50 + $_), 0, sockaddr_in(6000, inet_aton("198.18.4.2"))) for 1 .. $ARGV[2];
        close S;
        select undef, undef, undef, 0.02 }' "$@"
}

delivered() {
    inside host2 cat /proc/net/snmp | awk '$1 == "Udp:" && $2 ~ /^[0-9]/ { print $2 }'
}

has_delivered() {
    (($(delivered) >= $1))
}
