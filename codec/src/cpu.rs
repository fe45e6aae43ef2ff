//! Chooses vector instructions at run time.
//!
//! A kernel is written as integer loops over small arrays, and compiled once for each instruction set.
//! The two that the compiler vectorises badly are also written out for AVX2. All give the same bytes.
#![allow(unsafe_code)]

use crate::avx2::Avx2;

/// The instructions that kernels may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    pub(crate) avx2: Option<Avx2>,
}

impl Cpu {
    /// Only what every CPU of the build's target has, such as SSE2 or NEON.
    pub const PORTABLE: Self = Self { avx2: None };

    /// The best that this CPU has.
    pub fn detect() -> Self {
        Self {
            avx2: Avx2::detect(),
        }
    }

    /// Only code that is inlined here gets the instructions, so `kernel` and all that it calls
    /// must be `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        match self.avx2 {
            Some(avx2) => avx2.run(kernel),
            None => kernel(),
        }
    }
}

/// Starts to load into the cache the `index`th run of `length` items, if there is one.
///
/// A macroblock touches more rows than a CPU follows by itself. So while a kernel works on one row
/// of macroblocks, it asks for the rows below, a macroblock's worth at a time.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize, length: usize) {
    const CACHE_LINE: usize = 64;
    let run = items.get(index * length..(index + 1) * length);
    let step = (CACHE_LINE / size_of::<T>()).max(1);
    for _item in run.unwrap_or_default().iter().step_by(step) {
        // SAFETY: every x86-64 CPU has the instruction, and it changes nothing that a program can read.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(_item).cast());
        }
    }
}
