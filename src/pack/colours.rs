//! How a video's samples turn into colours. Where a stream does not say, players guess by its size,
//! and would show the layers of one title in different colours.

use serde_json::Value;

const BT709: u8 = 1;
const BT601: u8 = 6;

/// ffprobe's names for the code points of ITU-T H.273, tables 2 to 4.
const PRIMARIES: [(&str, u8); 4] = [
    ("bt709", 1),
    ("bt470bg", 5),
    ("smpte170m", 6),
    ("bt2020", 9),
];
const TRANSFERS: [(&str, u8); 6] = [
    ("bt709", 1),
    ("smpte170m", 6),
    ("iec61966-2-1", 13),
    ("bt2020-10", 14),
    ("smpte2084", 16),
    ("arib-std-b67", 18),
];
/// ffmpeg converts RGB by BT.601.
const MATRICES: [(&str, u8); 6] = [
    ("gbr", BT601),
    ("bt709", 1),
    ("bt470bg", 5),
    ("smpte170m", 6),
    ("smpte240m", 7),
    ("bt2020nc", 9),
];

#[derive(Clone, Copy)]
pub struct Colours {
    pub primaries: u8,
    pub transfer: u8,
    pub matrix: u8,
}

impl Colours {
    /// Of a `stream` in ffprobe's report: what it states, or else what players take it for.
    pub fn of(stream: &Value) -> Self {
        let code = |field: &str, names: &[(&str, u8)]| {
            let known = names.iter().find(|(name, _)| stream[field] == *name);
            known.map(|(_, code)| *code)
        };
        let is_large =
            stream["width"].as_u64() >= Some(1280) || stream["height"].as_u64() >= Some(720);
        Self {
            primaries: code("color_primaries", &PRIMARIES).unwrap_or(BT709),
            transfer: code("color_transfer", &TRANSFERS).unwrap_or(BT709),
            matrix: code("color_space", &MATRICES).unwrap_or(if is_large { BT709 } else { BT601 }),
        }
    }

    /// The `color_space` of a VP9 keyframe (VP9 specification, section 7.2.2).
    pub fn vp9_space(self) -> i32 {
        match self.matrix {
            5 => 1,
            BT601 => 3,
            7 => 4,
            9 => 5,
            _ => 2,
        }
    }
}
