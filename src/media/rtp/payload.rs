//! How the frames of each codec are cut into packets, and how SDP describes that.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Buf;

use super::MAX_PAYLOAD;
use super::audio::AudioCodec;
use crate::media::mp4::TrackFormat;
use crate::text::hex;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Codec {
    /// RFC 6184, or with `is_hevc` RFC 7798.
    Nal {
        is_hevc: bool,
        length_size: usize,
        parameter_sets: Vec<Vec<u8>>,
    },
    /// RFC 9628. A superframe travels whole, as stock receivers expect.
    Vp9 {
        profile: u8,
    },
    /// RFC 3640, in its mode for high rates.
    Aac {
        configuration: Vec<u8>,
        rate: u32,
        channels: u8,
    },
    Audio(AudioCodec),
}

/// So many units, each after its length in two bytes.
fn take_units(record: &mut &[u8], count: usize) -> Option<Vec<Vec<u8>>> {
    (0..count)
        .map(|_| {
            record
                .try_get_u16()
                .ok()
                .and_then(|length| record.split_off(..usize::from(length)))
                .filter(|unit| unit.len() >= 2)
                .map(<[u8]>::to_vec)
        })
        .collect()
}

impl Codec {
    /// `None` for a codec that is not supported, encrypted tracks among them.
    pub fn of(format: &TrackFormat) -> Option<Self> {
        match format.entry.get(4..8)? {
            b"avc1" | b"avc3" => {
                let mut record = format.visual_box(b"avcC")?.get(4..)?;
                let (length_size, mut parameter_sets) =
                    (usize::from(record.try_get_u8().ok()? & 3) + 1, Vec::new());
                for mask in [0x1f, 0xff] {
                    let count = record.try_get_u8().ok()? & mask;
                    parameter_sets.extend(take_units(&mut record, count.into())?);
                }
                Some(Self::Nal {
                    is_hevc: false,
                    length_size,
                    parameter_sets,
                })
            }
            b"hvc1" | b"hev1" => {
                let mut record = format.visual_box(b"hvcC")?.get(21..)?;
                let (length_size, mut parameter_sets) =
                    (usize::from(record.try_get_u8().ok()? & 3) + 1, Vec::new());
                for _ in 0..record.try_get_u8().ok()? {
                    let (kind, count) =
                        (record.try_get_u8().ok()? & 0x3f, record.try_get_u16().ok()?);
                    let units = take_units(&mut record, count.into())?;
                    if (32..=34).contains(&kind) {
                        parameter_sets.extend(units);
                    }
                }
                Some(Self::Nal {
                    is_hevc: true,
                    length_size,
                    parameter_sets,
                })
            }
            b"vp09" => Some(Self::Vp9 {
                profile: *format.visual_box(b"vpcC")?.get(4)?,
            }),
            b"mp4a" if format.aac_configuration().is_some() => {
                const RATES: [u32; 13] = [
                    96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025,
                    8000, 7350,
                ];
                let configuration = format.aac_configuration()?;
                let bits = configuration.get(..2)?.get_u16();
                // The track's own rate may be twice the stated one, which leaves out band replication.
                let stated = RATES.get(usize::from(bits >> 7 & 15)).copied();
                let rate = stated
                    .filter(|stated| stated * 2 != format.timescale)
                    .unwrap_or(format.timescale);
                let channels = match bits >> 3 & 15 {
                    listed @ 1..=6 => listed as u8,
                    7 => 8,
                    _ => *format.entry.get(25)?,
                };
                Some(Self::Aac {
                    configuration: configuration.to_vec(),
                    rate,
                    channels,
                })
            }
            _ => AudioCodec::of(format).map(Self::Audio),
        }
    }

    /// Timestamps a second.
    pub fn clock_rate(&self) -> u32 {
        match self {
            Self::Aac { rate, .. } => *rate,
            Self::Audio(codec) => codec.clock_rate(),
            Self::Nal { .. } | Self::Vp9 { .. } => 90_000,
        }
    }

    /// RFC 3551, section 6. ffmpeg knows the payload header of MPEG audio only by this type.
    pub fn static_payload_type(&self) -> Option<u8> {
        (*self == Self::Audio(AudioCodec::Mpeg)).then_some(14)
    }

    /// Whether the marker bit ends a frame. In the other formats it tells of a gap in the audio.
    pub fn marks_frames(&self) -> bool {
        !matches!(
            self,
            Self::Audio(AudioCodec::Opus { .. } | AudioCodec::Mpeg)
        )
    }

    /// The values of SDP's `rtpmap` and `fmtp`.
    pub fn describe(&self) -> (String, String) {
        let encode = |sets: &mut dyn Iterator<Item = &Vec<u8>>| {
            sets.map(|set| BASE64_STANDARD.encode(set))
                .collect::<Vec<_>>()
                .join(",")
        };
        match self {
            Self::Nal {
                is_hevc: false,
                parameter_sets: sets,
                ..
            } => {
                let profile = sets.first().and_then(|set| set.get(1..4));
                let known = profile.map(|profile| {
                    format!(
                        ";profile-level-id={};sprop-parameter-sets={}",
                        hex(profile),
                        encode(&mut sets.iter())
                    )
                });
                (
                    "H264/90000".into(),
                    format!("packetization-mode=1{}", known.unwrap_or_default()),
                )
            }
            Self::Nal {
                parameter_sets: sets,
                ..
            } => {
                let named = [(32, "vps"), (33, "sps"), (34, "pps")].map(|(kind, name)| {
                    (
                        name,
                        encode(&mut sets.iter().filter(|set| set[0] >> 1 == kind)),
                    )
                });
                let named = named
                    .iter()
                    .filter(|(_, sets)| !sets.is_empty())
                    .map(|(name, sets)| format!("sprop-{name}={sets}"));
                ("H265/90000".into(), named.collect::<Vec<_>>().join(";"))
            }
            Self::Audio(codec) => codec.describe(),
            Self::Vp9 { profile } => ("VP9/90000".into(), format!("profile-id={profile}")),
            Self::Aac {
                configuration,
                rate,
                channels,
            } => (
                format!("MPEG4-GENERIC/{rate}/{channels}"),
                format!(
                    "streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3;config={}",
                    hex(configuration)
                ),
            ),
        }
    }

    /// Gives `emit` each payload of the frame with this `number`, as a header and its data.
    pub fn split<'a>(
        &'a self,
        mut frame: &'a [u8],
        is_key: bool,
        number: u32,
        emit: &mut impl FnMut(&[u8], &'a [u8]),
    ) {
        match self {
            Self::Nal {
                is_hevc,
                length_size,
                parameter_sets,
            } => {
                let units = std::iter::from_fn(|| {
                    frame
                        .try_get_uint(*length_size)
                        .ok()
                        .and_then(|length| frame.split_off(..length as usize))
                });
                let mut units = units
                    .filter(|unit| unit.len() > usize::from(*is_hevc))
                    .peekable();
                let is_delimiter = |unit: &&[u8]| {
                    if *is_hevc {
                        unit[0] >> 1 == 35
                    } else {
                        unit[0] & 0x1f == 9
                    }
                };
                // Not every receiver takes the parameter sets from the SDP.
                let sets = if is_key { &parameter_sets[..] } else { &[] };
                let sets = sets.iter().map(Vec::as_slice);
                units
                    .next_if(is_delimiter)
                    .into_iter()
                    .chain(sets)
                    .chain(units)
                    .for_each(|unit| split_unit(unit, *is_hevc, emit));
            }
            Self::Vp9 { .. } => {
                let [high, low] = (number as u16 | 0x8000).to_be_bytes();
                for (is_first, is_last, data) in pieces(frame, MAX_PAYLOAD - 3) {
                    emit(
                        &[
                            0x80 | u8::from(!is_key) << 6
                                | u8::from(is_first) << 3
                                | u8::from(is_last) << 2,
                            high,
                            low,
                        ],
                        data,
                    );
                }
            }
            Self::Audio(codec) => codec.split(frame, emit),
            Self::Aac { .. } => {
                let [high, low] = ((frame.len() as u16) << 3).to_be_bytes();
                frame
                    .chunks(MAX_PAYLOAD - 4)
                    .for_each(|data| emit(&[0, 16, high, low], data));
            }
        }
    }
}

/// Each with whether it is the first, and the last.
fn pieces(bytes: &[u8], size: usize) -> impl Iterator<Item = (bool, bool, &[u8])> {
    let count = bytes.len().div_ceil(size);
    bytes
        .chunks(size)
        .enumerate()
        .map(move |(index, piece)| (index == 0, index + 1 == count, piece))
}

/// A NAL unit alone, or in fragmentation units.
fn split_unit<'a>(unit: &'a [u8], is_hevc: bool, emit: &mut impl FnMut(&[u8], &'a [u8])) {
    if unit.len() <= MAX_PAYLOAD {
        return emit(&[], unit);
    }
    let header_size = 1 + usize::from(is_hevc);
    for (is_first, is_last, data) in pieces(&unit[header_size..], MAX_PAYLOAD - header_size - 1) {
        let ends = u8::from(is_first) << 7 | u8::from(is_last) << 6;
        if is_hevc {
            emit(
                &[
                    unit[0] & 0x81 | 49 << 1,
                    unit[1],
                    ends | unit[0] >> 1 & 0x3f,
                ],
                data,
            );
        } else {
            emit(&[unit[0] & 0xe0 | 28, ends | unit[0] & 0x1f], data);
        }
    }
}
