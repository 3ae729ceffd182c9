//! The C library's allocator.

/// Gives the heap's free pages back to the kernel. By itself glibc returns only those at its top.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
