//! Gives encoded versions the same audio and subtitle tracks as the layers have.
//!
//! ffmpeg would cut overlapping cues short, and make a subtitle track the default where none is. So
//! each version is packed as a title of one layer, whose stream then replaces it.

use std::fs;

use super::local::{self, LocalTrack};
use super::writer::TitleWriter;
use super::{JobContext, PackJob};
use crate::media::packed::{Cut, Mode, VersionEntry};

pub fn add_tracks(work: &JobContext<'_>, version: &mut VersionEntry) -> anyhow::Result<()> {
    let path = work.folder.join(&version.file.name);
    let folder = tempfile::tempdir_in(work.scratch)?;
    // A temporal layer's pieces are whole frames, of any codec.
    let job = PackJob {
        mode: Mode::Temporal,
        ..work.job.clone()
    };
    let work = JobContext {
        job: &job,
        input: work.input.clone(),
        folder: folder.path().into(),
        ..*work
    };
    work.step("adding tracks");
    let video = LocalTrack::video(&path)?;
    let mut writer = TitleWriter::new(&work, vec![video.track.format.clone()], &path)?;
    for number in 0..video.track.samples.len() {
        let (sample, bytes) = video.sample(number)?;
        writer.add(sample, &[&bytes])?;
    }
    local::write_stream(&writer.finish()?, &work.folder, Cut::whole(1), &path)?;

    let layered_size = (version.overhead + 1.0) * version.file.size as f64;
    version.file.size = fs::metadata(&path)?.len();
    version.overhead = layered_size / version.file.size as f64 - 1.0;
    Ok(())
}
