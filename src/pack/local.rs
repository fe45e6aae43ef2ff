//! MP4 files and packed titles on the local disk.

use std::fs::{self, File};
use std::io::{BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::FutureExt;

use crate::media::Medium;
use crate::media::mp4::{BoxWalker, ByteSource, Movie, Mp4Track, Sample};
use crate::media::packed::{Cut, MANIFEST_NAME, MAX_MANIFEST_SIZE, PackedManifest, PackedTitle};

/// One track of an MP4 file that ffmpeg has written.
pub struct LocalTrack {
    file: File,
    pub track: Mp4Track,
}

impl LocalTrack {
    /// The tracks of this `medium` that have samples.
    pub fn all(path: &Path, medium: Medium) -> anyhow::Result<Vec<Self>> {
        let file = File::open(path)?;
        let mut bytes = LocalFile {
            length: file.metadata()?.len(),
            file: &file,
        };
        let found = BoxWalker::at(0)
            .find(&mut bytes, b"moov", usize::MAX)
            .now_or_never();
        let body = found
            .expect("a local read never yields")?
            .context("ffmpeg's output has no MP4 index (moov box)")?
            .body;
        let moov = read(&file, body.start, body.end - body.start)?;
        Movie(&moov)
            .tracks()
            .filter(|track| track.medium == medium && !track.samples.is_empty())
            .map(|track| {
                Ok(Self {
                    file: file.try_clone()?,
                    track,
                })
            })
            .collect()
    }

    pub fn video(path: &Path) -> anyhow::Result<Self> {
        Self::all(path, Medium::Video)?
            .into_iter()
            .next()
            .context("the input has no frames that can be read")
    }

    pub fn sample(&self, number: usize) -> anyhow::Result<(Sample, Vec<u8>)> {
        let (sample, offset) = self.track.samples[number];
        Ok((sample, read(&self.file, offset, sample.size.into())?))
    }
}

struct LocalFile<'a> {
    file: &'a File,
    length: u64,
}

impl ByteSource for LocalFile<'_> {
    type Error = std::io::Error;

    fn length(&self) -> u64 {
        self.length
    }

    async fn read(&mut self, range: Range<u64>) -> std::io::Result<Bytes> {
        read(self.file, range.start, range.end - range.start).map(Bytes::from)
    }
}

fn read(file: &File, offset: u64, length: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}

/// Reads a packed title's manifest and index, and checks that its files are all there.
pub fn open_folder(folder: &Path) -> anyhow::Result<PackedTitle> {
    let (path, mut text) = (folder.join(MANIFEST_NAME), Vec::new());
    let file = File::open(&path).with_context(|| {
        format!(
            "{} is not a packed title: cannot read its {MANIFEST_NAME}",
            folder.display()
        )
    })?;
    file.take(MAX_MANIFEST_SIZE).read_to_end(&mut text)?;
    let manifest = PackedManifest::parse(&text)?;
    for file in manifest.files() {
        let size = fs::metadata(folder.join(&file.name))
            .with_context(|| format!("cannot read {}", file.name))?
            .len();
        ensure!(
            size == file.size,
            "{} has {size} bytes instead of {}",
            file.name,
            file.size
        );
    }
    let index = fs::read(folder.join(&manifest.index.name))?;
    Ok(PackedTitle::open(manifest, &index)?)
}

/// A chunk's bytes in one layer of a title in a `folder`.
pub fn read_chunk(
    title: &PackedTitle,
    folder: &Path,
    layer: usize,
    chunk: usize,
) -> std::io::Result<Vec<u8>> {
    let file = File::open(folder.join(&title.manifest.layers[layer].file.name))?;
    let range = title.layer_range(layer, &(chunk..chunk + 1));
    read(&file, range.start, range.end - range.start)
}

/// Writes the stream that the proxy would serve.
pub fn write_stream(
    title: &PackedTitle,
    folder: &Path,
    cut: Cut,
    path: &Path,
) -> anyhow::Result<()> {
    let (assembly, mut out) = (title.assemble(cut), BufWriter::new(File::create(path)?));
    out.write_all(&assembly.header)?;
    for chunk in assembly.chunks.clone() {
        let layers = (0..cut.files()).map(|layer| read_chunk(title, folder, layer, chunk));
        let layers = layers.collect::<Result<Vec<_>, _>>()?;
        out.write_all(&assembly.join(chunk, &assembly.slices(title, chunk), &layers))?;
    }
    Ok(out.flush()?)
}
