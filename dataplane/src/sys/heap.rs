//! The C library's allocator.

/// Gives the heap's free pages back to the kernel. By itself glibc returns only those at its top.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Makes every allocation of a megabyte or more a mapping of its own. Such a table takes memory only
/// where it is written, and gives all of it back when it is freed. By itself glibc raises this
/// threshold to the largest block that was freed, such as libbpf's copy of the kernel's BTF.
pub fn map_large_allocations() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own lock, and changes only how later requests are served.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}
