//! A packed title's chunks as frames.

use bytes::Bytes;

use super::{Cut, Mode, Title};
use crate::media::frames::{Batch, Frame, Role, Stamp, Strand};

impl Title {
    /// Video, any FGS pictures, and any sound.
    pub fn strands(&self, layers: usize) -> Vec<Strand> {
        let formats = self.formats(Cut::whole(layers)).into_iter().enumerate();
        let role = |index, width| match (index, width) {
            (0, _) => Role::Video,
            (_, 0) => Role::Sound,
            _ => Role::Bitplanes,
        };
        formats
            .map(|(index, format)| Strand {
                role: role(index, format.width),
                format: format.clone(),
            })
            .collect()
    }

    /// When a chunk's first frame is presented, if decoding can start there.
    pub fn key_time(&self, chunk: usize) -> Option<f64> {
        let (start, end) = (self.starts[chunk], self.starts.get(chunk + 1)?);
        let first = self.index.frames[start.frame..end.frame]
            .first()
            .filter(|frame| frame.is_key)?;
        Some(
            Stamp::new(
                &self.manifest.layers[0].format,
                start.video_ticks,
                first.offset,
                true,
            )
            .present,
        )
    }

    /// Splits a chunk, given its bytes in the first so many `layers`.
    pub fn batch(&self, strands: &[Strand], chunk: usize, mut layers: Vec<Bytes>) -> Batch {
        let (from, to, mut frames) = (self.starts[chunk], self.starts[chunk + 1], Vec::new());
        let find = |role| strands.iter().position(|strand| strand.role == role);
        if let Some(strand) = find(Role::Sound) {
            let mut ticks = from.sound_ticks;
            for sample in &self.index.sound[from.sound..to.sound] {
                frames.push(Frame {
                    strand,
                    stamp: Stamp::new(&strands[strand].format, ticks, 0, true),
                    pieces: vec![layers[0].split_to(sample.size as usize)],
                });
                ticks += u64::from(sample.duration);
            }
        }
        let mut ticks = from.video_ticks;
        for (number, sample) in self
            .index
            .frames
            .iter()
            .enumerate()
            .take(to.frame)
            .skip(from.frame)
        {
            let stamp = Stamp::new(&strands[0].format, ticks, sample.offset, sample.is_key);
            let mut pieces: Vec<Bytes> = layers
                .iter_mut()
                .zip(&self.index.pieces)
                .map(|(bytes, sizes)| bytes.split_to(sizes[number] as usize))
                .collect();
            let base = (self.manifest.mode == Mode::Fgs).then(|| std::mem::take(&mut pieces[0]));
            frames.extend(base.clone().map(|base| Frame {
                strand: 0,
                stamp,
                pieces: vec![base],
            }));
            let strand = if base.is_some() {
                find(Role::Bitplanes)
            } else {
                Some(0)
            };
            frames.extend(strand.map(|strand| Frame {
                strand,
                stamp,
                pieces,
            }));
            ticks += u64::from(sample.duration);
        }
        Batch {
            frames,
            seconds: self
                .time(chunk + 1)
                .saturating_sub(self.time(chunk))
                .as_secs_f64(),
            layers: layers.len(),
        }
    }
}
