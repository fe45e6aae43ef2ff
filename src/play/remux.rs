//! Writes the samples that have arrived as a fragmented MP4.

use super::receiver::Arrival;
use crate::media::frames::{ElementaryStream, StreamRole};
use crate::media::mp4::{self, Edit, Sample, SampleTable, TrackChoice, TrackFormat};
use crate::media::packed::END_OF_IMAGE;

/// All times are so much later in the file, which has no way to say that one is negative.
pub const LEAD_SECONDS: f64 = 20.0;

const START_OF_SCAN: &[u8] = &[0xff, 0xda];

pub struct Remux {
    streams: Vec<ElementaryStream>,
    waiting: Vec<Arrival>,
    /// For each stream, the duration of its last sample but one.
    durations: Vec<u32>,
    fragments: u32,
}

/// A JPEG of nothing but middle grey, which adds nothing to a frame. Its blocks have one code each
/// for no change and for no more.
fn neutral_picture(format: &TrackFormat) -> Vec<u8> {
    let ([width, height], marker) = ([format.width, format.height], |kind: u8, body: &[u8]| {
        [&[0xff, kind, 0, body.len() as u8 + 2], body].concat()
    });
    let code = |table: u8| marker(0xc4, &[&[table, 1][..], &[0; 16]].concat());
    let blocks = 6 * usize::from(width.div_ceil(16)) * usize::from(height.div_ceil(16));
    [
        vec![0xff, 0xd8],
        marker(0xdb, &[&[0][..], &[1; 64]].concat()),
        marker(
            0xc0,
            &[
                &[8][..],
                &height.to_be_bytes(),
                &width.to_be_bytes(),
                &[3, 1, 0x22, 0, 2, 0x11, 0, 3, 0x11, 0],
            ]
            .concat(),
        ),
        code(0x00),
        code(0x10),
        marker(0xda, &[3, 1, 0, 2, 0, 3, 0, 0, 63, 0]),
        vec![0; blocks.div_ceil(4)],
        END_OF_IMAGE.to_vec(),
    ]
    .concat()
}

/// The scans that came whole, if there are any.
fn whole_scans(arrival: &Arrival) -> Option<Vec<u8>> {
    if arrival.is_whole {
        return Some(arrival.bytes.clone());
    }
    let starts = arrival
        .bytes
        .windows(2)
        .enumerate()
        .filter(|(_, marker)| *marker == START_OF_SCAN);
    starts
        .skip(1)
        .last()
        .map(|(broken, _)| [&arrival.bytes[..broken], END_OF_IMAGE].concat())
}

impl Remux {
    pub fn new(mut streams: Vec<ElementaryStream>) -> Self {
        // The times that arrive have had their edits.
        streams
            .iter_mut()
            .for_each(|stream| stream.format.edit = Edit::default());
        Self {
            durations: vec![1; streams.len()],
            streams,
            waiting: Vec::new(),
            fragments: 0,
        }
    }

    pub fn initialization(&self) -> Vec<u8> {
        mp4::initialization(
            &self
                .streams
                .iter()
                .map(|stream| &stream.format)
                .collect::<Vec<_>>(),
        )
    }

    /// A fragment of what is decoded before `until`. A damaged frame is left out, and each of the
    /// others gets a picture of bitplanes, however little came of that.
    pub fn fragment(&mut self, arrivals: Vec<Arrival>, until: f64) -> Option<Vec<u8>> {
        self.waiting.extend(arrivals);
        let due: Vec<Arrival> = self
            .waiting
            .extract_if(.., |arrival| arrival.stamp.decode < until)
            .collect();
        let (mut tables, mut starts, mut data) = (Vec::new(), Vec::new(), Vec::new());
        for (number, ElementaryStream { role, format }) in self.streams.iter().enumerate() {
            let earliest = if *role == StreamRole::Audio {
                0.0
            } else {
                -LEAD_SECONDS
            };
            let timed_by = if *role == StreamRole::Bitplanes {
                0
            } else {
                number
            };
            let own: Vec<_> = due
                .iter()
                .filter(|own| {
                    own.stream == timed_by && own.is_whole && own.stamp.decode >= earliest
                })
                .collect();
            let ticks = |seconds: f64| {
                ((seconds + LEAD_SECONDS) * f64::from(format.timescale)).round() as i64
            };
            let (mut samples, offset) = (Vec::new(), data.len() as u64);
            for (index, arrival) in own.iter().enumerate() {
                let (stamp, before) = (arrival.stamp, data.len());
                match role {
                    StreamRole::Bitplanes => data.extend(
                        due.iter()
                            .find(|picture| {
                                picture.stream == number && picture.stamp.decode == stamp.decode
                            })
                            .and_then(whole_scans)
                            .unwrap_or_else(|| neutral_picture(format)),
                    ),
                    _ => data.extend_from_slice(&arrival.bytes),
                }
                let gap = own.get(index + 1).map(|next| {
                    ticks(next.stamp.decode).saturating_sub(ticks(stamp.decode)) as u32
                });
                self.durations[number] = gap.unwrap_or(self.durations[number]);
                let offset = ticks(stamp.present).saturating_sub(ticks(stamp.decode)) as i32;
                samples.push(Sample {
                    duration: self.durations[number],
                    offset,
                    size: (data.len() - before) as u32,
                    is_key: stamp.is_key || *role == StreamRole::Bitplanes,
                });
            }
            starts.push(
                own.first()
                    .map_or(0, |first| ticks(first.stamp.decode) as u64),
            );
            tables.push(SampleTable {
                format,
                choice: TrackChoice::ALWAYS,
                chunks: vec![(offset, samples.len() as u32)],
                samples: samples.into(),
            });
        }
        self.fragments += 1;
        (!data.is_empty()).then(|| {
            [
                mp4::fragment_header(self.fragments, &tables, &starts, data.len() as u64),
                data,
            ]
            .concat()
        })
    }
}
