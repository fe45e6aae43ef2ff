//! Which renditions a player can decode, and switch between, by their `codecs` attribute (RFC 6381).

const AUDIO_CODECS: [&[u8; 4]; 6] = [b"mp4a", b"ac-3", b"ec-3", b"ac-4", b"opus", b"flac"];

/// Subtitles and the like.
const TEXT_CODECS: [&[u8; 4]; 2] = [b"wvtt", b"stpp"];

/// Codecs without their profiles and levels. Zeros stand for none, or for none stated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Codecs {
    pub video: VideoFamily,
    audio: [u8; 4],
}

/// A player switches only among the renditions of one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VideoFamily {
    codec: [u8; 4],
    is_hdr: bool,
}

impl Codecs {
    pub(super) fn parse(list: &str, is_hdr: bool) -> Self {
        let mut codecs = Self::default();
        for name in list
            .split(',')
            .filter_map(|name| name.trim().as_bytes().first_chunk())
        {
            let name: [u8; 4] = name.map(|byte| byte.to_ascii_lowercase());
            let codec = match &name {
                b"avc3" => *b"avc1",
                b"hev1" => *b"hvc1",
                b"dvhe" => *b"dvh1",
                _ => name,
            };
            if AUDIO_CODECS.contains(&&codec) {
                codecs.audio = codec;
            } else if !TEXT_CODECS.contains(&&codec) {
                codecs.video = VideoFamily { codec, is_hdr };
            }
        }
        codecs
    }

    pub fn is_h264(self) -> bool {
        &self.video.codec == b"avc1" && !self.video.is_hdr
    }

    pub(super) fn is_audio_only(self) -> bool {
        self.audio != [0; 4] && self.video == VideoFamily::default()
    }
}
