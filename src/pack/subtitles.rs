//! Reads the cues of the input's text subtitles.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::ensure;

use super::ffmpeg::FfmpegCommand;
use super::input::InputInfo;
use super::tracks::InputSubtitles;
use crate::media::packed::{Cue, MAX_CUES, MAX_SUBTITLE_SIZE, SubtitleEntry, TextTrack};

/// Two of ffmpeg's encoders. The first drops styling and the second keeps it, so they differ if
/// there is any.
const ENCODERS: [&str; 2] = ["text", "subrip"];

/// Only a copy of WebVTT still has the positions of its cues.
const COPY: &str = "copy";

pub struct KeptSubtitles {
    pub entry: SubtitleEntry,
    pub cues: Vec<Cue>,
}

/// The tracks that can be kept. What cannot is added to `losses`.
pub fn read(input: &InputInfo, scratch: &Path, losses: &mut Vec<String>) -> Vec<KeptSubtitles> {
    // One pass over the input serves all tracks, unless one of them fails it.
    let is_extracted =
        input.subtitles.is_empty() || extract(input, &input.subtitles, scratch).is_ok();
    let (mut kept, mut cues_left, mut room) = (Vec::new(), MAX_CUES, MAX_SUBTITLE_SIZE);
    for track in &input.subtitles {
        let mut read_track = || {
            if !is_extracted {
                extract(input, std::slice::from_ref(track), scratch)?;
            }
            let [plain, styled] = ENCODERS.map(|encoder| fs::read(path(scratch, track, encoder)));
            let (plain, styled) = (plain?, styled?);
            let mut cues = parse_subrip(&String::from_utf8_lossy(&plain));
            if track.is_ass {
                remove_ass_commands(&mut cues);
            }
            ensure!(
                cues.len() <= cues_left,
                "a title can have at most {MAX_CUES} cues"
            );
            room -= TextTrack::new(&cues, false, room)?.size();
            cues_left -= cues.len();
            let has_positions =
                track.is_webvtt && has_positions(&fs::read(path(scratch, track, COPY))?);
            Ok((cues, track.is_ass || has_positions || plain != styled))
        };
        let name = &track.description;
        match read_track() {
            Ok((cues, is_styled)) => {
                losses
                    .extend(is_styled.then(|| format!("the styling of {name}; its text is kept")));
                kept.push(KeptSubtitles {
                    entry: track.entry.clone(),
                    cues,
                });
            }
            Err(error) => losses.push(format!(
                "{name}: subtitles that cannot be converted ({error})"
            )),
        }
    }
    kept
}

fn path(scratch: &Path, track: &InputSubtitles, encoder: &str) -> PathBuf {
    scratch.join(format!("{}-{encoder}", track.stream))
}

fn extract(input: &InputInfo, tracks: &[InputSubtitles], scratch: &Path) -> anyhow::Result<()> {
    // Otherwise ffmpeg skips the cues that it cannot decode, and succeeds.
    let mut ffmpeg = input.ffmpeg().words("-xerror");
    for track in tracks {
        for encoder in ENCODERS {
            let output = format!("-map 0:{} -c:s {encoder} -f srt", track.stream);
            ffmpeg = ffmpeg.words(&output).file(&path(scratch, track, encoder));
        }
        if track.is_webvtt {
            let output = format!("-map 0:{} -c:s {COPY} -f webvtt", track.stream);
            ffmpeg = ffmpeg.words(&output).file(&path(scratch, track, COPY));
        }
    }
    ffmpeg.output().map(drop)
}

/// Whether anything follows a cue's end time.
fn has_positions(webvtt: &[u8]) -> bool {
    String::from_utf8_lossy(webvtt)
        .lines()
        .filter_map(|line| line.split_once(" --> "))
        .any(|(_, end)| end.trim().contains(' '))
}

/// Whether the video's own frames carry closed captions, going by its first seconds.
pub fn has_closed_captions(input: &Path) -> bool {
    let frames = FfmpegCommand::ffmpeg()
        .input(input)
        .words(
            "-map 0:V:0 -vf trim=duration=5,sidedata=select:A53_CC -frames:v 1 -f framecrc pipe:1",
        )
        .output();
    frames.is_ok_and(|listing| listing.lines().any(|line| !line.starts_with('#')))
}

/// From `01:02:03,456`. ffmpeg writes a time before the start with minus signs, and that counts as 0.
fn milliseconds(clock: &str) -> Option<u32> {
    let mut fields = clock.split([':', ',']);
    let mut total = 0;
    for unit in [3_600_000, 60_000, 1000, 1] {
        total += unit * i64::from(fields.next()?.parse::<i32>().ok()?);
    }
    Some(total.clamp(0, u32::MAX.into()) as u32)
}

/// The cues that show anything, from SubRip as ffmpeg writes it. A cue's text may have empty lines,
/// so the next starts only at its number and its times.
pub fn parse_subrip(file: &str) -> Vec<Cue> {
    let (mut cues, mut lines) = (Vec::<Cue>::new(), file.lines().peekable());
    while let Some(line) = lines.next() {
        let times = lines.peek().and_then(|next| {
            let (start, end) = next.split_once(" --> ")?;
            milliseconds(start).zip(milliseconds(end))
        });
        let text = line.replace(char::is_control, " ");
        if let Some((start, end)) = times
            && line.parse() == Ok(cues.len() + 1)
        {
            lines.next();
            cues.push(Cue {
                start,
                end,
                text: String::new(),
            });
        } else if let Some(cue) = cues.last_mut()
            && !text.trim().is_empty()
        {
            cue.text += if cue.text.is_empty() { "" } else { "\n" };
            cue.text += text.trim();
        }
    }
    cues.retain(|cue| cue.start < cue.end && !cue.text.is_empty());
    cues.sort_by_key(|cue| cue.start);
    cues
}

/// ffmpeg passes hard spaces and vector drawings, such as `m 0 0 l 9 9`, on as text.
fn remove_ass_commands(cues: &mut Vec<Cue>) {
    let is_drawing = |text: &str| {
        text.starts_with("m ")
            && text
                .chars()
                .all(|c| c.is_ascii_digit() || "mnlbspc .-".contains(c))
    };
    cues.retain(|cue| !is_drawing(&cue.text));
    for cue in cues {
        cue.text = cue.text.replace("\\h", "\u{a0}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cues_with_text_to_show_are_kept() {
        let mut cues = parse_subrip(
            "1\n00:00:-1,-500 --> 00:00:01,000\nEarly\r\n\r\n7\n\n\
             2\n00:00:02,000 --> 00:00:02,000\nNever\n\n\
             3\n00:00:03,000 --> 00:00:04,000\n\n\n\
             4\n00:00:03,000 --> 00:00:04,000\nm 0 0 l 9.5 -9\n\n\
             5\n01:02:03,456 --> 01:02:04,000\nm\\hm\n\n",
        );
        remove_ass_commands(&mut cues);

        let cues: Vec<_> = cues
            .iter()
            .map(|cue| (cue.start, cue.end, &cue.text[..]))
            .collect();
        assert_eq!(
            cues,
            [(0, 1000, "Early\n7"), (3_723_456, 3_724_000, "m\u{a0}m")]
        );
    }
}
