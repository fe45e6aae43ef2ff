//! Takes the place of `avx2.rs` on other architectures, where an [`Avx2`] cannot exist.

use crate::interpolate::Interpolation;
use crate::reference::Macroblock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Avx2 {}

impl Avx2 {
    pub fn detect() -> Option<Self> {
        None
    }

    pub fn run<T>(self, _: impl FnOnce() -> T) -> T {
        match self {}
    }

    pub fn interpolate<const SIDE: usize, T>(
        self,
        _: &Interpolation<'_, SIDE>,
        _: (&[T], usize),
        _: (&mut [i16], usize),
    ) {
        match self {}
    }

    pub fn mismatch(self, _: &Macroblock, _: [&[u8]; 2], _: usize) -> u32 {
        match self {}
    }
}
