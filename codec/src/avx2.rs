//! What the codec does differently on x86-64 CPUs since about 2013.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::{cast, cast_slice, pod_read_unaligned};

use crate::interpolate::Interpolation;
use crate::picture::{MACROBLOCK, Sample};
use crate::reference::Macroblock;

const LANES: usize = 8;

/// Proof that the CPU has AVX2, and the bit instructions that came with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        has_all.then_some(Self(()))
    }

    #[inline(always)]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn with_avx2<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        // SAFETY: only `detect` makes an `Avx2`, on a CPU that has these instructions.
        unsafe { with_avx2(kernel) }
    }

    /// As [`Interpolation::add`].
    #[inline(always)]
    pub fn interpolate<const SIDE: usize, T: Sample>(
        self,
        filter: &Interpolation<'_, SIDE>,
        from: (&[T], usize),
        to: (&mut [i16], usize),
    ) {
        // SAFETY: as above.
        unsafe { add_strips(filter, from, to) }
    }

    /// The sum of absolute differences between a macroblock and the mean of two `others`.
    #[inline(always)]
    pub fn mismatch(self, macroblock: &Macroblock, others: [&[u8]; 2], stride: usize) -> u32 {
        // SAFETY: as above.
        unsafe { sum_differences(macroblock, others, stride) }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn sum_differences(macroblock: &Macroblock, [first, second]: [&[u8]; 2], stride: usize) -> u32 {
    let mut sums = _mm_setzero_si128();
    for (row, own) in macroblock.iter().enumerate() {
        let load = |samples: &[u8]| pod_read_unaligned(&samples[row * stride..][..MACROBLOCK]);
        let mean = _mm_avg_epu8(load(first), load(second));
        sums = _mm_add_epi64(sums, _mm_sad_epu8(mean, cast(*own)));
    }
    let [left, right]: [u64; 2] = cast(sums);
    (left + right) as u32
}

/// Works in strips of eight columns, whose last four rows stay in registers.
#[target_feature(enable = "avx2")]
fn add_strips<const SIDE: usize, T: Sample>(
    filter: &Interpolation<'_, SIDE>,
    (from, from_stride): (&[T], usize),
    (to, to_stride): (&mut [i16], usize),
) {
    let [a, b, c, d] = filter.horizontal.map(|tap| (tap << T::SHIFT) as i16);
    let pairs_of_taps = [cast([[a, b]; LANES]), cast([[c, d]; LANES])];
    let [a, b, c, d] = filter.vertical;
    let [a, b, c, d] = [
        cast([a; LANES]),
        cast([b; LANES]),
        cast([c; LANES]),
        cast([d; LANES]),
    ];
    let sign = _mm256_set1_epi32(if filter.is_negative { -1 } else { 1 });
    for (strip, columns) in filter.columns.as_chunks::<LANES>().0.iter().enumerate() {
        let filtered = |row: usize| {
            let start = row * from_stride + strip * LANES;
            filter_row(&from[start..start + LANES + 3], pairs_of_taps)
        };
        let (mut first, mut second, mut third) = (filtered(0), filtered(1), filtered(2));
        for (row, weight) in filter.rows.iter().enumerate() {
            let fourth = filtered(row + 3);
            let sum = _mm256_add_epi32(
                _mm256_add_epi32(_mm256_mullo_epi32(first, a), _mm256_mullo_epi32(second, b)),
                _mm256_add_epi32(_mm256_mullo_epi32(third, c), _mm256_mullo_epi32(fourth, d)),
            );
            (first, second, third) = (second, third, fourth);
            let weights = _mm256_mullo_epi32(cast(*columns), _mm256_set1_epi32(*weight));
            let weighted = rounded::<14>(_mm256_mullo_epi32(rounded::<12>(sum), weights));
            let start = row * to_stride + strip * LANES;
            accumulate(
                &mut to[start..start + LANES],
                _mm256_sign_epi32(weighted, sign),
            );
        }
    }
}

/// Eight sums of four taps, from eleven samples.
#[inline]
#[target_feature(enable = "avx2")]
fn filter_row<T: Sample>(samples: &[T], pairs_of_taps: [__m256i; 2]) -> __m256i {
    /// For each sum, the bytes of the samples under its taps `first` and `first + 1`. The upper half
    /// of the register starts at sample 3, and its sums at sample 4.
    const fn picks(first: usize) -> [u8; 32] {
        let (mut picks, mut byte) = ([0; 32], 0);
        while byte < 32 {
            let (half, sum) = (byte / 16, byte % 16 / 4);
            picks[byte] = (2 * (half + sum + first) + byte % 4) as u8;
            byte += 1;
        }
        picks
    }
    let halves = _mm256_set_m128i(widen(&samples[3..]), widen(samples));
    let terms =
        |picks: [u8; 32], taps| _mm256_madd_epi16(_mm256_shuffle_epi8(halves, cast(picks)), taps);
    _mm256_add_epi32(
        terms(const { picks(0) }, pairs_of_taps[0]),
        terms(const { picks(2) }, pairs_of_taps[1]),
    )
}

/// The first eight samples, in 16 bits each.
#[inline]
#[target_feature(enable = "avx2")]
fn widen<T: Sample>(samples: &[T]) -> __m128i {
    let bytes: &[u8] = cast_slice(&samples[..LANES]);
    match size_of::<T>() {
        1 => _mm_cvtepu8_epi16(_mm_cvtsi64_si128(pod_read_unaligned(bytes))),
        _ => pod_read_unaligned(bytes),
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn rounded<const BITS: i32>(values: __m256i) -> __m256i {
    _mm256_srai_epi32::<BITS>(_mm256_add_epi32(values, _mm256_set1_epi32(1 << (BITS - 1))))
}

/// Adds the lower 16 bits of each value to one of eight sums.
#[inline]
#[target_feature(enable = "avx2")]
fn accumulate(sums: &mut [i16], values: __m256i) {
    let lower = _mm256_and_si256(values, _mm256_set1_epi32(0xffff));
    let packed = _mm_packus_epi32(
        _mm256_castsi256_si128(lower),
        _mm256_extracti128_si256::<1>(lower),
    );
    let added: [i16; LANES] = cast(_mm_add_epi16(widen(sums), packed));
    sums.copy_from_slice(&added);
}
