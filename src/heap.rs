//! Tells glibc when to hand freed memory back to the kernel. Other C libraries are left as they are.
#![allow(unsafe_code)]

/// By itself glibc derives both limits from the largest allocation that was freed. After blocks
/// alone, it hands their pages back so soon that a fill faults on every one. After an index, each
/// thread's heap may keep up to 64 MiB at its top, where [`trim`] does not reach. So there are
/// also no more heaps than cores, where glibc would make eight times as many for the blocking pool.
pub fn tune_for_serving() {
    #[cfg(target_env = "gnu")]
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // SAFETY: these take plain numbers, and change only where later allocations are put.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_ARENA_MAX, cores as libc::c_int);
    }
}

/// For a command that allocates the same large buffers over and over, from ever new threads. It
/// reuses them from one heap, where glibc would unmap each and fault in every page of the next.
pub fn keep_freed_memory() {
    // SAFETY: as above.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_MAX, 0);
        libc::mallopt(libc::M_TRIM_THRESHOLD, libc::c_int::MAX);
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Frees the unused pages within the heaps. Blocks.
pub fn trim() {
    // SAFETY: it has no preconditions, and touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
