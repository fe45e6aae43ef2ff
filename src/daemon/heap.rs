//! Hands freed memory back to the kernel. By itself glibc does so only at the top of its heaps.
#![allow(unsafe_code)]

/// Blocks.
pub fn trim() {
    // SAFETY: it has no preconditions, and touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
