//! Finds motion in the decoded base. Encoder and decoder both do, so no vectors are sent, and every
//! step of this search is part of the format.

use crate::cpu::{Cpu, prefetch};
use crate::hierarchy::Hierarchy;
use crate::picture::{MACROBLOCK, Picture, Plane, Size};
use crate::reference::{Macroblock, REACH, Reference};

/// A macroblock's side in the units of a [`Vector`].
pub const SPAN: i32 = 4 * MACROBLOCK as i32;

/// What each bit of a vector's difference from its neighbours weighs against a mismatch.
const SMOOTHNESS: u32 = 24;

/// With a greater mismatch than this, the search starts with long steps.
const POOR_MATCH: u32 = 1500;

/// In quarters of a luma sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vector {
    pub x: i32,
    pub y: i32,
}

impl Vector {
    fn minus(self, other: Self) -> Self {
        Self {
            x: self.x - other.x,
            y: self.y - other.y,
        }
    }

    /// About what it would take to send it.
    fn bits(self) -> u32 {
        let length = |value: i32| i32::BITS - value.abs().leading_zeros();
        match length(self.x) + length(self.y) {
            0 => 0,
            sum => 2 + 2 * sum,
        }
    }

    fn median([a, b, c]: [Self; 3]) -> Self {
        let median = |a: i32, b: i32, c: i32| c.clamp(a.min(b), a.max(b));
        Self {
            x: median(a.x, b.x, c.x),
            y: median(a.y, b.y, c.y),
        }
    }
}

/// Where a macroblock lies in a reference, and how unlike it is there.
#[derive(Clone, Copy, Default)]
pub struct Match {
    pub vector: Vector,
    /// The sum of absolute differences of its 256 luma samples.
    pub mismatch: u32,
}

/// For each side of a frame, a match for each macroblock. None if it has no reference there.
pub type Matches = [Vec<Match>; 2];

/// The macroblock of a `grid` that holds a point, or else the nearest. The point is in quarter samples.
pub fn macroblock_at(grid: Size, x: i32, y: i32) -> usize {
    let index = |value: i32, count: usize| (value / SPAN).clamp(0, count as i32 - 1) as usize;
    index(y, grid.height) * grid.width + index(x, grid.width)
}

/// The matches of each frame. Near references go first, since they lead the way to far ones.
pub fn search(cpu: Cpu, base: &[Picture<'_>]) -> Vec<Matches> {
    let (hierarchy, size) = (Hierarchy { frames: base.len() }, base[0][0].size);
    let (mut found, mut reference) = (vec![Matches::default(); base.len()], Reference::new(size));
    for frame in (0..hierarchy.levels()).flat_map(|level| hierarchy.frames_at(level)) {
        for (side, other) in hierarchy.sides(frame) {
            let clues = Clues {
                grid: size.in_units_of(MACROBLOCK),
                side,
                halfway: (frame.abs_diff(other) > 1).then(|| &found[(frame + other) / 2]),
                earlier: frame.checked_sub(2).map_or(&[], |at| &found[at][side]),
                opposite: &found[frame][0],
            };
            found[frame][side] = cpu.run(
                #[inline(always)]
                || {
                    if reference.frame != Some(other) {
                        reference.load(other, base[other][0]);
                    }
                    search_frame(cpu, base[frame][0], &reference, &clues)
                },
            );
        }
    }
    found
}

/// What earlier searches suggest for this one.
struct Clues<'a> {
    grid: Size,
    side: usize,
    /// Those of the frame halfway to the reference, which has the two as its own references.
    halfway: Option<&'a Matches>,
    /// Those of the frame two before, on the same side.
    earlier: &'a [Match],
    /// This frame's own on the earlier side, once the later side is searched.
    opposite: &'a [Match],
}

impl Clues<'_> {
    #[inline(always)]
    fn vectors(&self, index: usize, corner: Vector) -> [Option<Vector>; 3] {
        let mirrored = self.opposite.get(index);
        let mirrored = mirrored.map(|found| Vector::default().minus(found.vector));
        let Some(halfway) = self.halfway else {
            let earlier = |index| self.earlier.get(index).map(|found: &Match| found.vector);
            let below_right = earlier(index + self.grid.width + 1);
            return [earlier(index), below_right, mirrored];
        };
        let (onward, back) = (&halfway[self.side], &halfway[1 - self.side]);
        let across = |index: usize| Some(onward[index].vector.minus(back[index].vector));
        let moved = corner.minus(back[index].vector);
        let moved = macroblock_at(self.grid, moved.x + SPAN / 2, moved.y + SPAN / 2);
        [across(index), across(moved), mirrored]
    }
}

#[inline(always)]
fn search_frame(
    cpu: Cpu,
    luma: Plane<&[u8]>,
    reference: &Reference,
    clues: &Clues<'_>,
) -> Vec<Match> {
    let grid = clues.grid;
    let mut found: Vec<Match> = Vec::with_capacity(grid.area());
    for (column, row) in grid.places() {
        let index = found.len();
        prefetch(luma.samples, index + grid.width, MACROBLOCK * MACROBLOCK);
        reference.prefetch((column, row + 2));
        let left = (column > 0).then(|| found[index - 1].vector);
        let above = (row > 0).then(|| found[index - grid.width].vector);
        let has_above_right = row > 0 && column + 1 < grid.width;
        let above_right = has_above_right.then(|| found[index + 1 - grid.width].vector);
        let expected = match above {
            Some(above) => {
                Vector::median([left.unwrap_or(above), above, above_right.unwrap_or(above)])
            }
            None => left.unwrap_or_default(),
        };
        let corner = Vector {
            x: column as i32 * SPAN,
            y: row as i32 * SPAN,
        };
        let mut search = Search {
            cpu,
            macroblock: luma.window(corner.x / 4, corner.y / 4),
            reference,
            grid,
            corner,
            expected,
            best: Match::default(),
            cost: u32::MAX,
        };
        let [first, second, third] = clues.vectors(index, corner);
        let still = Some(Vector::default());
        let candidates = [
            Some(expected),
            still,
            left,
            above,
            above_right,
            first,
            second,
            third,
        ];
        for (at, candidate) in candidates.iter().enumerate() {
            if let Some(vector) = candidate
                && !candidates[..at].contains(candidate)
            {
                search.consider(*vector);
            }
        }
        search.refine();
        found.push(search.best);
    }
    found
}

/// The search for one macroblock.
struct Search<'a> {
    cpu: Cpu,
    macroblock: Macroblock,
    reference: &'a Reference,
    grid: Size,
    corner: Vector,
    expected: Vector,
    best: Match,
    cost: u32,
}

impl Search<'_> {
    #[inline(always)]
    fn consider(&mut self, vector: Vector) {
        let reach = 4 * REACH as i32;
        let within = |at: i32, count: usize| at.clamp(-reach, (count as i32 - 1) * SPAN + reach);
        let x = within(self.corner.x + vector.x, self.grid.width);
        let y = within(self.corner.y + vector.y, self.grid.height);
        let vector = Vector { x, y }.minus(self.corner);
        let penalty = SMOOTHNESS * vector.minus(self.expected).bits();
        if penalty < self.cost {
            let mismatch = self.reference.mismatch(self.cpu, &self.macroblock, x, y);
            if mismatch + penalty < self.cost {
                (self.best, self.cost) = (Match { vector, mismatch }, mismatch + penalty);
            }
        }
    }

    /// Walks downhill in ever shorter steps.
    #[inline(always)]
    fn refine(&mut self) {
        let is_poor = self.best.mismatch > POOR_MATCH;
        let steps = [(16, 8), (8, 8), (4, 8), (2, 2), (1, 2)];
        for (length, moves) in steps.into_iter().skip(if is_poor { 0 } else { 2 }) {
            for _ in 0..moves {
                let from = self.best.vector;
                for (x, y) in [(length, 0), (-length, 0), (0, length), (0, -length)] {
                    self.consider(from.minus(Vector { x, y }));
                }
                if self.best.vector == from {
                    break;
                }
            }
        }
    }
}
