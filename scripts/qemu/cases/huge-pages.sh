# shellcheck shell=bash
# The UMEM is shared memory, and so gets transparent huge pages when `shmem_enabled` allows them.

run_case() {
    local setting=/sys/kernel/mm/transparent_hugepage/shmem_enabled huge
    guest "echo within_size >$setting"
    start_edges edge2
    start_core
    huge=$(guest cat /proc/meminfo | awk '$1 == "ShmemPmdMapped:" { print $2 / 1024 }')
    say "$huge MiB of shared memory are mapped as huge pages, for $(counter buffers) buffers"
    # A buffer has at least 2 KiB.
    ((huge * 512 >= $(counter buffers))) || fail "the UMEM is on small pages"
    transfer 1000000
    assert_no_faults
    guest "echo never >$setting"
}
