//! Which frames of a group predict which.
//!
//! The middle frame is the root. A frame whose distance from it is an odd multiple of 2^level is
//! predicted from the frames 2^level before and after it, where the group has them.

#[derive(Clone, Copy)]
pub struct Hierarchy {
    pub frames: usize,
}

impl Hierarchy {
    pub fn root(self) -> usize {
        self.frames / 2
    }

    /// How many levels there are, without the root.
    pub fn levels(self) -> u32 {
        usize::BITS - self.root().leading_zeros()
    }

    /// `None` for the root.
    pub fn level(self, frame: usize) -> Option<u32> {
        (frame != self.root()).then(|| frame.abs_diff(self.root()).trailing_zeros())
    }

    pub fn frames_at(self, level: u32) -> impl Iterator<Item = usize> {
        (0..self.frames).filter(move |frame| self.level(*frame) == Some(level))
    }

    /// The earlier and the later one.
    pub fn references(self, frame: usize) -> [Option<usize>; 2] {
        let Some(level) = self.level(frame) else {
            return [None; 2];
        };
        let later = Some(frame + (1 << level)).filter(|later| *later < self.frames);
        [frame.checked_sub(1 << level), later]
    }

    /// Each side, 0 or 1, on which a frame has a reference, and that reference.
    pub fn sides(self, frame: usize) -> impl Iterator<Item = (usize, usize)> {
        let references = self.references(frame).into_iter().enumerate();
        references.filter_map(|(side, reference)| Some((side, reference?)))
    }

    /// The root, and then the levels from the highest down.
    pub fn coarse_to_fine(self) -> impl Iterator<Item = usize> {
        let levels = (0..self.levels()).rev();
        [self.root()]
            .into_iter()
            .chain(levels.flat_map(move |level| self.frames_at(level)))
    }
}
