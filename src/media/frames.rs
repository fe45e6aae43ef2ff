//! A title as frames in time, with their layers still apart, for those who send it at its own pace.

use bytes::Bytes;

use super::Medium;
use super::mp4::TrackFormat;
use super::packed::{END_OF_IMAGE, Mode, superframe_end};

/// A group's bitplanes are sent in at most so many fragments, each a whole number of such units,
/// which fill an RTP packet of `strata play`.
const FRAGMENTS: usize = 64;
pub const FRAGMENT_UNIT: usize = 1156;

/// They are spread over the group's duration, but over no more seconds than this.
pub const LONGEST_SPREAD: f64 = 2.5;

/// What a track is to its title, from the most important to the least.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum StreamRole {
    #[serde(rename = "sound")]
    Audio,
    Video,
    /// What FGS adds to the video: JPEG pictures, or the groups of MC-FGS.
    Bitplanes,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ElementaryStream {
    pub role: StreamRole,
    pub format: TrackFormat,
}

impl StreamRole {
    pub fn of(medium: Medium) -> Option<Self> {
        match medium {
            Medium::Audio => Some(Self::Audio),
            Medium::Video => Some(Self::Video),
            Medium::Other => None,
        }
    }

    /// As in the `m=` line of SDP.
    pub fn medium_name(self) -> &'static str {
        match self {
            Self::Audio => "audio",
            Self::Video | Self::Bitplanes => "video",
        }
    }
}

/// Times are in seconds from the title's start, after any edit list, and so may be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stamp {
    pub decode: f64,
    pub present: f64,
    pub is_key: bool,
}

impl Stamp {
    /// For a sample that is decoded `ticks` into its track, and presented `offset` later.
    pub fn new(format: &TrackFormat, ticks: u64, offset: i32, is_key: bool) -> Self {
        let ticks = ticks as f64 + format.edit.delay as f64 - format.edit.skip as f64;
        let seconds = |ticks: f64| ticks / f64::from(format.timescale);
        // With negative offsets a frame would be sent after it is due.
        Self {
            decode: seconds(ticks + f64::from(offset.min(0))),
            present: seconds(ticks + f64::from(offset)),
            is_key,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Frame {
    pub stream: usize,
    pub stamp: Stamp,
    /// What each layer has of it, as far as they were read.
    pub pieces: Vec<Bytes>,
}

/// About half a second of all streams, or one group of MC-FGS. Each stream is in its order of decoding.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub frames: Vec<Frame>,
    pub seconds: f64,
    /// How many layers were read.
    pub layers: usize,
}

/// A frame as it is sent.
#[derive(Clone, Debug, PartialEq)]
pub struct AccessUnit {
    pub stream: usize,
    pub stamp: Stamp,
    /// Whether the title can be played without it.
    pub is_enhancement: bool,
    pub bytes: Bytes,
}

impl Batch {
    /// What one layer has of the streams that `counts` picks.
    pub fn size(&self, layer: usize, counts: impl Fn(usize) -> bool) -> usize {
        self.frames
            .iter()
            .filter(|frame| counts(frame.stream))
            .filter_map(|frame| frame.pieces.get(layer))
            .map(Bytes::len)
            .sum()
    }

    /// Takes the bitplanes out of a batch that is one MC-FGS group, and cuts them after so many
    /// `layers`. Their fragments follow each other in time as they do in the bitstream, so that what
    /// a slow network cannot carry is the least important. The first counts as a keyframe.
    fn take_fragments(&mut self, streams: &[ElementaryStream], layers: f64) -> Vec<AccessUnit> {
        let has_role = |frame: &Frame, role| streams[frame.stream].role == role;
        let group = self
            .frames
            .iter()
            .position(|frame| has_role(frame, StreamRole::Bitplanes));
        let Some(Frame {
            stream,
            stamp,
            mut pieces,
        }) = group.map(|at| self.frames.remove(at))
        else {
            return Vec::new();
        };
        pieces.truncate(layers as usize + 1);
        if let Some(partial) = pieces.get_mut(layers as usize) {
            partial.truncate((partial.len() as f64 * layers.fract()) as usize);
        }
        let bytes = Bytes::from(pieces.concat());
        // The base's keyframe has the network to itself for its share of the time.
        let keyframe = self
            .frames
            .iter()
            .find(|frame| has_role(frame, StreamRole::Video));
        let keyframe = keyframe.map_or(0, |frame| frame.pieces[0].len()) as f64;
        let lead = keyframe / (self.size(0, |_| true) + bytes.len()).max(1) as f64;
        let (size, seconds) = (
            bytes
                .len()
                .div_ceil(FRAGMENTS)
                .max(1)
                .next_multiple_of(FRAGMENT_UNIT),
            self.seconds.min(LONGEST_SPREAD),
        );
        let fragment = |start: usize| {
            let share = lead + (1.0 - lead) * start as f64 / bytes.len() as f64;
            // The last must stay clear of the next group's time.
            let decode = stamp.decode + 0.98 * share * seconds;
            AccessUnit {
                stream,
                stamp: Stamp {
                    decode,
                    present: decode,
                    is_key: start == 0,
                },
                is_enhancement: true,
                bytes: bytes.slice(start..bytes.len().min(start + size)),
            }
        };
        (0..bytes.len()).step_by(size).map(fragment).collect()
    }

    /// The samples with so many `layers`. For FGS, a fraction is that share of the frames, and for
    /// MC-FGS of the bytes.
    pub fn cut(
        mut self,
        streams: &[ElementaryStream],
        mode: Option<Mode>,
        layers: f64,
    ) -> impl Iterator<Item = AccessUnit> {
        let fragments = match mode {
            Some(Mode::McFgs) => self.take_fragments(streams, layers),
            _ => Vec::new(),
        };
        let mut owed = 0.0;
        let frames = self.frames.into_iter().filter_map(
            move |Frame {
                      stream,
                      stamp,
                      mut pieces,
                  }| {
                let role = streams[stream].role;
                if role == StreamRole::Bitplanes {
                    owed += layers.fract();
                }
                let extra = if role == StreamRole::Bitplanes {
                    f64::floor(owed)
                } else {
                    0.0
                };
                owed -= extra;
                pieces.truncate((layers + extra) as usize);
                let is_enhancement = pieces.first()?.is_empty();
                match role {
                    _ if pieces.iter().all(Bytes::is_empty) => return None,
                    StreamRole::Bitplanes => pieces.push(Bytes::from_static(END_OF_IMAGE)),
                    StreamRole::Video if mode == Some(Mode::Spatial) => pieces.push(
                        superframe_end(pieces.iter().map(|piece| piece.len() as u32)),
                    ),
                    _ => {}
                }
                pieces.retain(|piece| !piece.is_empty());
                let bytes = if pieces.len() == 1 {
                    pieces.remove(0)
                } else {
                    pieces.concat().into()
                };
                Some(AccessUnit {
                    stream,
                    stamp,
                    is_enhancement,
                    bytes,
                })
            },
        );
        frames.chain(fragments)
    }
}
