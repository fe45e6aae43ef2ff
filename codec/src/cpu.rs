//! Chooses vector instructions at run time.
//!
//! Each kernel is written once, as integer loops over small arrays, and compiled once for each
//! instruction set. So all of them give the same bytes.
#![allow(unsafe_code)]

/// The instructions that kernels may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    has_avx2: bool,
}

impl Cpu {
    /// Only what every CPU of the build's target has, such as SSE2 or NEON.
    pub const PORTABLE: Self = Self { has_avx2: false };

    /// The best that this CPU has.
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return Self { has_avx2: true };
        }
        Self::PORTABLE
    }

    /// Only code that is inlined here gets the instructions, so `kernel` and all that it calls
    /// must be `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2 {
            #[target_feature(enable = "avx2")]
            fn with_avx2<T>(kernel: impl FnOnce() -> T) -> T {
                kernel()
            }
            // SAFETY: `has_avx2` is set only by `detect`, on a CPU that has it.
            return unsafe { with_avx2(kernel) };
        }
        kernel()
    }
}
