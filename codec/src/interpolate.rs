//! The inner loop of motion compensation, where a decoder spends most of its time.

use crate::cpu::Cpu;
use crate::picture::Sample;

/// Filters a square of samples with four taps each way, and weighs the result.
pub struct Interpolation<'a, const SIDE: usize> {
    /// In 64ths.
    pub horizontal: [i32; 4],
    pub vertical: [i32; 4],
    /// A sample's weight is its column's times its row's, in units of 2^-14.
    pub columns: &'a [i32; SIDE],
    pub rows: &'a [i32; SIDE],
    /// The sign comes after the rounding, so that opposite weights cancel exactly.
    pub is_negative: bool,
}

impl<const SIDE: usize> Interpolation<'_, SIDE> {
    /// Each plane is given from the square's corner on, with its stride. `from` has three more rows
    /// and columns, for the taps. Sums wrap around.
    #[inline(always)]
    pub fn add<T: Sample>(
        &self,
        cpu: Cpu,
        (from, from_stride): (&[T], usize),
        (to, to_stride): (&mut [i16], usize),
    ) {
        if let Some(avx2) = cpu.avx2 {
            return avx2.interpolate(self, (from, from_stride), (to, to_stride));
        }
        let (horizontal, vertical) = (self.horizontal, self.vertical);
        let (sign, mut filtered) = (-i32::from(self.is_negative), [[0; SIDE]; 4]);
        for row in 0..SIDE + 3 {
            let samples = &from[row * from_stride..][..SIDE + 3];
            for at in 0..SIDE {
                let term = |tap: usize| horizontal[tap] * samples[at + tap].fixed_point();
                filtered[row % 4][at] = term(0) + term(1) + term(2) + term(3);
            }
            let Some(row) = row.checked_sub(3) else {
                continue;
            };
            let out = &mut to[row * to_stride..][..SIDE];
            for at in 0..SIDE {
                let term = |tap: usize| vertical[tap] * filtered[(row + tap) % 4][at];
                let moved = (term(0) + term(1) + term(2) + term(3) + (1 << 11)) >> 12;
                let weighted = (moved * self.columns[at] * self.rows[row] + (1 << 13)) >> 14;
                out[at] = out[at].wrapping_add(((weighted ^ sign) - sign) as i16);
            }
        }
    }
}
