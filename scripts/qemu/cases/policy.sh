# shellcheck shell=bash disable=SC2154  # test-qemu sets $work
# The packaged service refuses to bypass IPVS, and a BPF program on a netfilter hook. The second needs
# Linux 6.4.

MODULES+=(ip_vs ip_vs_rr nfnetlink_hook)
PROGRAMS+=(ipvsadm attach_bpf)

prepare_case() {
    unpack_package ipvsadm
    PATH=$PATH:$TOOLS/ipvsadm/sbin:$TOOLS/ipvsadm/usr/sbin
    install_packages gcc libc6-dev
    cc tests/attach_bpf.c -o "$TOOLS/attach_bpf"
}

run_case() {
    configure eth1 eth2
    guest ipvsadm -A -t 198.18.2.2:80 -s rr
    is_refused_for 'IPVS service TCP 198.18.2.2:80'
    guest ipvsadm -C
    is_refused_for 'BPF program at netfilter hook forward' attach_bpf netfilter 2
    start_core
}

# is_refused_for WORDS [WRAPPER...]
is_refused_for() {
    guest "! ${*:2} systemctl start cutthru >/dev/null 2>&1" || fail "the node started despite: $1"
    guest 'systemctl stop cutthru; systemctl reset-failed'
    wait_until "the refusal to name: $1" grep -qF "[$1]" "$work/core.log"
}
