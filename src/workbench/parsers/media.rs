//! Containers, manifests, packed titles and the MC-FGS bitstream.

use std::hint::black_box;
use std::time::Duration;

use http::HeaderMap;
use strata_codec::{Cpu, Size};

use super::NOW;
use crate::media::container::memory::MemoryFile;
use crate::media::frames::Stamp;
use crate::media::live::LiveDetector;
use crate::media::mp4::{self, Fragments, Movie, TrackFormat};
use crate::media::packed::{self, FrameIndex, HlsRendition, PackedInfo, PackedTitle};
use crate::media::rtp::Codec;
use crate::media::{ContentKind, Language, Liveness, manifest};
use crate::pack::parse_subrip;
use crate::play::StoredStream;
use crate::units::Rate;

fn packetize(format: &TrackFormat, frame: &[u8]) {
    black_box(format.video_codec());
    if let Some(codec) = Codec::of(format) {
        black_box((codec.describe(), codec.clock_rate()));
        codec.split(frame, true, 0, &mut |head, body| {
            _ = black_box((head, body))
        });
    }
}

/// A whole file.
pub fn mp4(input: &[u8]) {
    let find = |kind| mp4::boxes::find(input, &[kind]).unwrap_or_default();
    let movie = Movie(find(b"moov"));

    // As callers do, who know the length of the file.
    if movie.sample_count() > 100_000 {
        return;
    }
    black_box((movie.duration(), movie.is_audio_only(), movie.intervals()));
    for track in movie.tracks() {
        packetize(&track.format, find(b"mdat"));
        black_box(Stamp::new(&track.format, 1, -1, true));
        black_box(mp4::listed_seek_points(
            find(b"mfra"),
            track.id,
            track.format.timescale,
        ));
    }
    black_box(Fragments::of(&movie).and_then(|fragments| fragments.read(find(b"moof"), 1000)));
    black_box((
        mp4::indexed_intervals(find(b"sidx")),
        mp4::indexed_seek_points(find(b"sidx"), 1000),
    ));
}

/// A whole file, and the same bytes repeated to a film's length, with and without ranges.
pub fn containers(input: &[u8]) {
    let mut live = LiveDetector::new("/a.ts", &HeaderMap::new(), NOW);
    for (offset, bytes) in (0..).step_by(100).zip(input.chunks(100)) {
        live.note(bytes, offset, Duration::from_secs(1), NOW);
    }
    black_box(live.entry_point(input.len() as u64));
    for length in [input.len() as u64, 1 << 20, 1 << 30] {
        for reach in [u64::MAX, 1 << 19] {
            let file = MemoryFile::probed(input, length, reach);
            black_box((file.timing.get(), file.is_audio_only.get()));
        }
    }
}

pub fn manifests(input: &[u8]) {
    let url = "http://origin.example/a/b".parse().expect("it is a URL");
    for kind in [ContentKind::Hls, ContentKind::Dash] {
        black_box(Liveness::of(kind, input, true));
        let same = manifest::map_links(kind, input, |link| Some(link.into()));
        assert!(same.is_none_or(|same| same == input));
        if let Ok(manifest) = manifest::Manifest::parse(kind, input, &url, NOW) {
            assert_eq!(manifest.spans().without(input, |_| false), input);
            black_box(manifest.spans().without(input, |index| index % 2 == 0));
        }
    }
}

/// A manifest, a zero byte, and an index.
pub fn packed(input: &[u8]) {
    let (text, index) = input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(0));
    let Ok(mut manifest) = packed::PackedManifest::parse(text) else {
        return;
    };
    let Ok(index) = FrameIndex::decode(index.get(1..).unwrap_or_default(), manifest.format) else {
        return;
    };
    // Few changes to an index would get past these sums.
    for (number, (layer, pieces)) in manifest.layers.iter_mut().zip(&index.pieces).enumerate() {
        let audio = if number == 0 { &index.audio[..] } else { &[] };
        let audio = audio
            .iter()
            .flat_map(|track| &track.samples)
            .map(|sample| sample.size);
        layer.file.size = pieces.iter().copied().chain(audio).map(u64::from).sum();
    }
    let Ok(title) = PackedTitle::new(manifest, index) else {
        return;
    };
    black_box((
        PackedInfo::of(&title),
        title.intervals().count(),
        title.master_playlist(|_| true, ""),
        title.media_playlist(HlsRendition::Rung(1), ""),
    ));
    for track in 0..title.manifest.subtitles.len() {
        black_box(title.subtitle_part(track));
    }
    let mut assemblies = vec![
        title.assemble(title.cut_to_layers(title.layers())),
        title.assemble(title.cut_to_rate(Rate(title.rate(title.layers()).0 / 2))),
        title.assemble_part(HlsRendition::Rung(1), title.parts() - 1),
    ];
    let audio = HlsRendition::Audio(1);
    if title.has_rendition(audio) {
        black_box((title.media_playlist(audio, ""), title.initialization(audio)));
        assemblies.push(title.assemble_part(audio, 0));
    }
    for assembly in assemblies {
        assembly
            .chunks
            .clone()
            .for_each(|chunk| _ = black_box(assembly.slices(&title, chunk)));
    }
    let sizes = (0..title.layers()).map(|layer| title.offset(layer, 1) as usize);
    if sizes.clone().sum::<usize>() < 1 << 20 {
        let streams = title.streams(title.layers());
        let batch = title.batch(
            &streams,
            0,
            sizes.map(|size| vec![0; size].into()).collect(),
        );
        black_box((
            title.key_time(0),
            batch.cut(&streams, Some(title.manifest.mode), 2.5).count(),
        ));
    }
}

/// A group of MC-FGS: its width, height and frames less one, how many bytes make its base by being
/// repeated, those, and its bitstream after the checksum.
pub fn groups(input: &[u8]) {
    let Some((&[width, height, frames, length], rest)) = input.split_first_chunk() else {
        return;
    };
    let (pattern, bytes) = rest.split_at(rest.len().min(length.into()));
    let [width, height] = [width, height].map(|side| usize::from(side % 40) + 1);
    let mut codec = strata_codec::Codec::new(Size { width, height });
    let frames = usize::from(frames) % (4096 / (width * height)).clamp(3, 64) + 1;
    let samples = pattern.iter().copied().chain([128]).cycle();
    let base: Vec<u8> = samples.take(frames * codec.size.picture_length()).collect();
    let bytes = [&crc32fast::hash(&base).to_be_bytes(), bytes].concat();
    let [fast, portable] = [Cpu::detect(), Cpu::PORTABLE].map(|cpu| {
        let mut pictures = base.clone();
        codec.cpu = cpu;
        assert_eq!(codec.decode(&mut pictures, &bytes), Ok(()));
        pictures
    });
    assert!(fast == portable);
}

/// An assembled MP4, as `strata play` reads it.
pub fn streams(input: &[u8]) {
    black_box(StoredStream::open(input).map(Iterator::count).ok());
}

/// SubRip, whose first line also serves as a language.
pub fn subtitles(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    black_box(parse_subrip(&text));
    black_box(text.lines().next().and_then(Language::parse));
}
