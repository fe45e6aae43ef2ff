//! The orthonormal 8x8 DCT in integers, and the order in which its coefficients are coded.

pub type Matrix = [[i32; 8]; 8];

/// [`inverse`] takes no greater coefficient, so that its sums fit.
const LARGEST: i32 = 65_535;

/// 2048 cos(kπ/16).
const COSINES: [i32; 9] = [2048, 2009, 1892, 1703, 1448, 1138, 784, 400, 0];

/// A row for each frequency, in 4096ths.
const BASIS: Matrix = basis(false);
const TRANSPOSED: Matrix = basis(true);

const fn basis(is_transposed: bool) -> Matrix {
    let (mut matrix, mut at) = ([[0; 8]; 8], 0);
    while at < 64 {
        let (frequency, sample) = (at / 8, at % 8);
        let value = match (2 * sample + 1) * frequency % 32 {
            _ if frequency == 0 => COSINES[4],
            angle @ ..=8 => COSINES[angle],
            angle @ ..=16 => -COSINES[16 - angle],
            angle @ ..=24 => -COSINES[angle - 16],
            angle => COSINES[32 - angle],
        };
        if is_transposed {
            matrix[sample][frequency] = value;
        } else {
            matrix[frequency][sample] = value;
        }
        at += 1;
    }
    matrix
}

/// The row and column of each coefficient in coding order: diagonal by diagonal, each upwards.
pub const SCAN: [(usize, usize); 64] = {
    let (mut scan, mut count, mut at) = ([(0, 0); 64], 0, 0);
    while count < 64 {
        let (diagonal, column) = (at / 8, at % 8);
        if column <= diagonal && diagonal - column < 8 {
            scan[count] = (diagonal - column, column);
            count += 1;
        }
        at += 1;
    }
    scan
};

#[inline(always)]
fn multiply(left: &Matrix, right: &Matrix) -> Matrix {
    let mut product = [[0; 8]; 8];
    for (out, factors) in product.iter_mut().zip(left) {
        let mut sums = [1 << 11; 8];
        for (factor, row) in factors.iter().zip(right) {
            for at in 0..8 {
                sums[at] += factor * row[at];
            }
        }
        for at in 0..8 {
            out[at] = sums[at] >> 12;
        }
    }
    product
}

/// The samples must fit in 16 bits.
#[inline(always)]
pub fn forward(samples: &Matrix) -> Matrix {
    multiply(&multiply(&BASIS, samples), &TRANSPOSED)
}

#[inline(always)]
pub fn inverse(mut coefficients: Matrix) -> Matrix {
    for coefficient in coefficients.as_flattened_mut() {
        *coefficient = (*coefficient).clamp(-LARGEST, LARGEST);
    }
    multiply(&multiply(&TRANSPOSED, &coefficients), &BASIS)
}
