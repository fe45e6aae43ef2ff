//! The temporal transform: 5/3 lifting along the motion, which gathers what the frames of a group
//! have in common in its root, and leaves the others little.

use crate::compensate::{Direction, compensate};
use crate::cpu::Cpu;
use crate::motion::Motion;
use crate::picture::Residual;

/// Turns frames into temporal bands.
pub fn analyse(cpu: Cpu, motion: &Motion, frames: &mut [Residual]) {
    for level in 0..motion.hierarchy.levels() {
        step(cpu, motion, frames, level, Direction::Predict, -1);
        step(cpu, motion, frames, level, Direction::Update, 1);
    }
}

/// Undoes [`analyse`] exactly.
pub fn synthesise(cpu: Cpu, motion: &Motion, bands: &mut [Residual]) {
    for level in (0..motion.hierarchy.levels()).rev() {
        step(cpu, motion, bands, level, Direction::Update, -1);
        step(cpu, motion, bands, level, Direction::Predict, 1);
    }
}

fn step(
    cpu: Cpu,
    motion: &Motion,
    frames: &mut [Residual],
    level: u32,
    direction: Direction,
    sign: i32,
) {
    for frame in motion.hierarchy.frames_at(level) {
        for (side, reference) in motion.hierarchy.sides(frame) {
            let pair = frames.get_disjoint_mut([frame, reference]);
            let [own, other] = pair.expect("no frame refers to itself");
            let (from, to) = match direction {
                Direction::Predict => (other, own),
                Direction::Update => (own, other),
            };
            let ties = motion.frames[frame].iter().map(|macroblock| {
                let link = macroblock.links[side];
                let weight = match direction {
                    Direction::Predict => link.predict,
                    Direction::Update => link.update,
                };
                (link.vector, sign * weight as i32)
            });
            compensate(cpu, from, to, (motion.grid, direction), ties);
        }
    }
}
