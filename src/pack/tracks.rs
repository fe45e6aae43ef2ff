//! Sorts the input's tracks into those that a title keeps, and those that it cannot.

use std::path::Path;

use serde_json::Value;

use super::ffmpeg::FfmpegCommand;
use crate::media::Language;
use crate::media::packed::{MAX_AUDIO_TRACKS, MAX_SUBTITLE_TRACKS, SubtitleEntry, TrackLabel};

const BITMAP_SUBTITLES: [&str; 5] = [
    "dvd_subtitle",
    "dvb_subtitle",
    "dvb_teletext",
    "hdmv_pgs_subtitle",
    "xsub",
];

/// The layouts that AAC has a number for. Browsers refuse others, such as AC-3's "5.1(side)".
const AAC_LAYOUTS: &str = "mono|stereo|3.0|4.0|5.0|5.1|7.1";

/// An MP4 handler with one of these in its name was named by a muxer, and not for viewers.
const MUXERS_WORDS: [&str; 3] = ["handler", "core media", "iso media"];

#[derive(Clone)]
pub struct InputAudio {
    /// Its index among the input's streams.
    pub stream: u64,
    /// As HLS will name it.
    pub codec: &'static str,
    pub label: TrackLabel,
    is_aac: bool,
}

/// The audio tracks that are kept. There is at least one.
#[derive(Clone)]
pub struct KeptAudio {
    /// The default comes first, since many players take the first whatever its flags.
    pub tracks: Vec<InputAudio>,
    /// What makes ffmpeg write them all, as AAC.
    pub arguments: String,
}

#[derive(Clone)]
pub struct InputSubtitles {
    pub stream: u64,
    pub entry: SubtitleEntry,
    /// Whether it is in Advanced SubStation Alpha, where every cue has a style.
    pub is_ass: bool,
    /// Whether it is in WebVTT, where a cue may have a position.
    pub is_webvtt: bool,
    /// How messages name it.
    pub description: String,
}

pub struct SortedTracks {
    pub audio: Option<KeptAudio>,
    pub subtitles: Vec<InputSubtitles>,
    /// What is not kept, and why.
    pub losses: Vec<String>,
}

/// Matroska's tags are in upper case, and those of other containers in lower.
fn tag<'a>(stream: &'a Value, name: &str) -> Option<&'a str> {
    let mut tags = stream["tags"].as_object()?.iter();
    tags.find(|(own, _)| own.eq_ignore_ascii_case(name))?
        .1
        .as_str()
}

fn has_flag(stream: &Value, flag: &str) -> bool {
    stream["disposition"][flag] == 1
}

/// `is_one_of_several` lets a handler's name count, which for a lone track is seldom more than a
/// muxer's.
fn label(stream: &Value, is_one_of_several: bool) -> TrackLabel {
    let handler = tag(stream, "handler_name").filter(|name| {
        is_one_of_several
            && !MUXERS_WORDS
                .iter()
                .any(|word| name.to_lowercase().contains(word))
    });
    let name = ["title", "name", "filename"]
        .iter()
        .find_map(|name| tag(stream, name));
    TrackLabel::new(
        tag(stream, "language").and_then(Language::parse),
        name.or(handler),
    )
}

/// Such as `stream 3 (dvd_subtitle, fr)`, numbered as ffprobe does.
fn describe(stream: &Value) -> String {
    let codec = stream["codec_name"].as_str().unwrap_or("unknown codec");
    let TrackLabel { language, name } = label(stream, false);
    format!(
        "stream {} ({codec}{}{})",
        stream["index"],
        language.map_or(String::new(), |language| format!(", {}", language.tag())),
        name.map_or(String::new(), |name| format!(", \"{name}\"")),
    )
}

/// Names the flags of a track, such as `hearing_impaired`, but for those that are `kept`.
fn lost_flags(stream: &Value, kept: &[&str]) -> Option<String> {
    let flags = stream["disposition"]
        .as_object()?
        .keys()
        .map(String::as_str);
    let lost: Vec<_> = flags
        .filter(|flag| has_flag(stream, flag) && !kept.contains(flag))
        .collect();
    (!lost.is_empty()).then(|| format!("the flags of {}: {}", describe(stream), lost.join(", ")))
}

impl InputAudio {
    fn new(stream: &Value, label: TrackLabel) -> Self {
        let (codec, is_aac) = match (stream["codec_name"].as_str(), stream["profile"].as_str()) {
            (Some("aac"), Some("LC")) => ("mp4a.40.2", true),
            (Some("aac"), Some("HE-AAC")) => ("mp4a.40.5", true),
            (Some("aac"), Some("HE-AACv2")) => ("mp4a.40.29", true),
            _ => ("mp4a.40.2", false),
        };
        Self {
            stream: stream["index"].as_u64().unwrap_or(0),
            codec,
            label,
            is_aac,
        }
    }

    /// What makes it the output's audio track of this `number`.
    fn arguments(&self, number: usize) -> String {
        let codec = if self.is_aac {
            "copy".into()
        } else {
            format!("aac -filter:a:{number} aformat=channel_layouts={AAC_LAYOUTS}")
        };
        format!("-map 0:{} -c:a:{number} {codec} ", self.stream)
    }

    /// Converts its first frame, so that a bad track fails here and not the whole job later.
    fn try_out(&self, input: &Path) -> anyhow::Result<()> {
        let ffmpeg = FfmpegCommand::ffmpeg()
            .input(input)
            .words(&self.arguments(0));
        let listing = ffmpeg.words("-frames:a 1 -f framecrc pipe:1").output()?;
        anyhow::ensure!(
            listing.lines().any(|line| !line.starts_with('#')),
            "it is empty"
        );
        Ok(())
    }
}

impl SortedTracks {
    /// `report` is ffprobe's on `input`, and `video` the stream in it that is packed.
    pub fn of(input: &Path, report: &Value, video: &Value) -> Self {
        let streams = report["streams"].as_array().map_or(&[][..], Vec::as_slice);
        let audio_count = streams
            .iter()
            .filter(|stream| stream["codec_type"] == "audio")
            .count();
        let (mut audio, mut default_audio) = (Vec::new(), None);
        let (mut subtitles, mut losses) = (Vec::<InputSubtitles>::new(), Vec::new());
        for stream in streams.iter().filter(|own| own["index"] != video["index"]) {
            let codec = stream["codec_name"].as_str().unwrap_or_default();
            let mut lose = |why: &str| losses.push(format!("{}: {why}", describe(stream)));
            match stream["codec_type"].as_str().unwrap_or_default() {
                "audio" if audio.len() == MAX_AUDIO_TRACKS => lose(&format!(
                    "a title can have at most {MAX_AUDIO_TRACKS} audio tracks"
                )),
                "audio" => {
                    let track = InputAudio::new(stream, label(stream, audio_count > 1));
                    if let Err(error) = track.try_out(input) {
                        lose(&format!("audio that ffmpeg cannot decode ({error})"));
                        continue;
                    }
                    if has_flag(stream, "default") {
                        default_audio.get_or_insert(audio.len());
                    }
                    audio.push(track);
                    losses.extend(lost_flags(stream, &["default"]));
                }
                "subtitle" if BITMAP_SUBTITLES.contains(&codec) => {
                    lose("subtitles that are images, not text")
                }
                "subtitle" if subtitles.len() == MAX_SUBTITLE_TRACKS => lose(&format!(
                    "a title can have at most {MAX_SUBTITLE_TRACKS} subtitle tracks"
                )),
                "subtitle" => {
                    losses.extend(lost_flags(stream, &["default", "forced"]));
                    subtitles.push(InputSubtitles {
                        stream: stream["index"].as_u64().unwrap_or(0),
                        entry: SubtitleEntry {
                            label: label(stream, true),
                            is_default: has_flag(stream, "default")
                                && !subtitles.iter().any(|own| own.entry.is_default),
                            is_forced: has_flag(stream, "forced"),
                        },
                        is_ass: matches!(codec, "ass" | "ssa"),
                        is_webvtt: codec == "webvtt",
                        description: describe(stream),
                    })
                }
                "video" if has_flag(stream, "attached_pic") => lose("cover art"),
                "video" => lose("an extra video track"),
                "attachment" => lose("an attachment"),
                _ => lose("a data track"),
            }
        }
        match report["chapters"].as_array().map_or(0, Vec::len) {
            0 => {}
            1 => losses.push("1 chapter".into()),
            count => losses.push(format!("{count} chapters")),
        }
        if let Some(default) = default_audio {
            audio[..=default].rotate_right(1);
        }
        let arguments = audio
            .iter()
            .enumerate()
            .map(|(number, track)| track.arguments(number))
            .collect();
        Self {
            audio: (!audio.is_empty()).then_some(KeptAudio {
                tracks: audio,
                arguments,
            }),
            subtitles,
            losses,
        }
    }
}
