//! How a video's samples turn into colours. Where a stream does not say, players guess by its size,
//! and would show a title, or its layers, in other colours than its source.

use serde_json::Value;

const BT709: u8 = 1;
const BT601: u8 = 6;

/// ffprobe's names for the code points of ITU-T H.273, tables 2 to 4, from 0 up.
const PRIMARIES: &str =
    "- bt709 - - bt470m bt470bg smpte170m smpte240m film bt2020 smpte428 smpte431 smpte432";
const TRANSFERS: &str = "- bt709 - - bt470m bt470bg smpte170m smpte240m linear log100 log316 iec61966-2-4 \
    bt1361e iec61966-2-1 bt2020-10 bt2020-12 smpte2084 smpte428 arib-std-b67";
const MATRICES: &str = "- bt709 - - fcc bt470bg smpte170m smpte240m ycgco bt2020nc bt2020c";

/// A pixel format with one of these in its name has RGB, which ffmpeg converts by BT.601.
const RGB_NAMES: [&str; 4] = ["rgb", "bgr", "gbr", "pal8"];

#[derive(Clone, Copy)]
pub struct Colours {
    pub primaries: u8,
    pub transfer: u8,
    pub matrix: u8,
}

impl Colours {
    /// Of a `stream` in ffprobe's report: what it states, or else what players take it for.
    pub fn of(stream: &Value) -> Self {
        let code = |field: &str, names: &str| {
            let code = names.split(' ').position(|name| stream[field] == name);
            code.map(|code| code as u8)
        };
        let format = stream["pix_fmt"].as_str().unwrap_or_default();
        let is_rgb = RGB_NAMES.iter().any(|name| format.contains(name));
        let is_large =
            stream["width"].as_u64() >= Some(1280) || stream["height"].as_u64() >= Some(720);
        Self {
            primaries: code("color_primaries", PRIMARIES).unwrap_or(BT709),
            transfer: code("color_transfer", TRANSFERS).unwrap_or(BT709),
            matrix: match code("color_space", MATRICES) {
                _ if is_rgb => BT601,
                Some(stated) => stated,
                None if is_large => BT709,
                None => BT601,
            },
        }
    }

    /// What makes ffmpeg state them.
    pub fn arguments(self) -> String {
        let Self {
            primaries,
            transfer,
            matrix,
        } = self;
        format!("-color_primaries {primaries} -color_trc {transfer} -colorspace {matrix}")
    }

    /// Labels frames with them. Without it, ffmpeg 7 takes [`Self::arguments`] as a request to convert.
    pub fn filter(self) -> String {
        let Self {
            primaries,
            transfer,
            matrix,
        } = self;
        format!("setparams=color_primaries={primaries}:color_trc={transfer}:colorspace={matrix}")
    }

    /// The `color_space` of a VP9 keyframe (VP9 specification, section 7.2.2).
    #[cfg(feature = "vp9")]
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
