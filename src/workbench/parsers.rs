//! Each parser that strata has written, with what its callers then do. None may panic.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use strata_codec::{Cpu, Size};

use crate::cache::rules::{
    self, Directives, Freshness, Lifetimes, ReplyRange, Validator, VarySelector,
};
use crate::config::PolicyName;
use crate::media::container::memory::MemoryFile;
use crate::media::frames::Stamp;
use crate::media::mp4::{self, Fragments, Movie, TrackFormat};
use crate::media::packed::{
    self, FrameIndex, HlsRendition, PackedInfo, PackedTitle, QualitySelector,
};
use crate::media::rtp::Codec;
use crate::media::{ContentKind, Liveness, manifest, rtsp};
use crate::play::{Receiver, StoredStream};
use crate::rtsp::request::RtspRequest;
use crate::source::RangeSpec;
use crate::store::head::{self, HeadFile};
use crate::time::Time;
use crate::units::Rate;

type Parser = (&'static str, fn(&[u8]));

/// By the names of their folders in `tests/fuzz/inputs`.
pub const ALL: [Parser; 11] = [
    ("ranges", ranges),
    ("headers", headers),
    ("mp4", mp4),
    ("containers", containers),
    ("manifests", manifests),
    ("packed", packed),
    ("groups", groups),
    ("streams", streams),
    ("store", store),
    ("rtsp", rtsp),
    ("rtp", rtp),
];

const NOW: Time = Time(1_800_000_000_000_000);

fn ranges(input: &[u8]) {
    if let Some(one) = RangeSpec::parse_one(input) {
        assert_eq!(RangeSpec::parse_all(input), Some(vec![one]));
    }
    for spec in RangeSpec::parse_all(input).unwrap_or_default() {
        for length in [0, 1, 1000, u64::MAX] {
            assert!(
                spec.resolve(length)
                    .is_none_or(|range| range.start < range.end && range.end <= length)
            );
        }
    }
}

/// Lines that serve as the headers of both a request and its reply.
fn headers(input: &[u8]) {
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
        ))
    };
    let headers: HeaderMap = input
        .split(|byte| *byte == b'\n')
        .filter_map(header)
        .collect();
    let hour = Duration::from_secs(3600);
    let lifetimes = Lifetimes {
        media: hour,
        error: hour,
        stale_if_error: Some(hour),
    };
    let directives = Directives::of(&headers);
    for status in [
        StatusCode::OK,
        StatusCode::PARTIAL_CONTENT,
        StatusCode::NOT_FOUND,
    ] {
        let freshness = Freshness::new(
            status,
            &headers,
            ContentKind::of("/a", &headers),
            (NOW, NOW),
            lifetimes,
        );
        black_box((
            freshness.standing(&directives, NOW + hour),
            freshness.covers_error(&directives, lifetimes, Duration::MAX, NOW + hour),
            freshness.ttl(NOW),
        ));
        black_box(rules::storable(&headers, status, &headers, false).is_ok());
        for portion in [None, Some(10)]
            .into_iter()
            .flat_map(|length| ReplyRange::of(status, &headers, length))
        {
            assert!(portion.end.is_none_or(
                |end| portion.start <= end && portion.total.is_none_or(|total| end <= total)
            ));
        }
    }
    black_box((
        Validator::of(&headers, true),
        rules::unsatisfied_length(&headers),
        VarySelector::new(&headers, &headers).variant(&headers),
    ));
}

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
fn mp4(input: &[u8]) {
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
fn containers(input: &[u8]) {
    for length in [input.len() as u64, 1 << 20, 1 << 30] {
        for reach in [u64::MAX, 1 << 19] {
            let file = MemoryFile::probed(input, length, reach);
            black_box((file.timing.get(), file.is_audio_only.get()));
        }
    }
}

fn manifests(input: &[u8]) {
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
fn packed(input: &[u8]) {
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

/// The body of a head or of a note, as if its checksum held.
/// A group of MC-FGS: its width, height and frames less one, how many bytes make its base by being
/// repeated, those, and its bitstream after the checksum.
fn groups(input: &[u8]) {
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
fn streams(input: &[u8]) {
    black_box(StoredStream::open(input).map(Iterator::count).ok());
}

fn store(input: &[u8]) {
    let file = head::seal(head::HEAD_MAGIC, input);
    assert!(HeadFile::decode(&file).is_none_or(|head| head.encode() == file));
    black_box(HeadFile::decode(input));
    for name in [PolicyName::Adaptive, PolicyName::Mcw] {
        let mut policy = super::kernels::policy(name, 4);
        policy.load_counts(input);
        (0..8).for_each(|title| super::kernels::watch(&mut *policy, title, NOW));
        black_box(policy.save_counts(1000));
    }
}

/// What a client sends.
fn rtsp(input: &[u8]) {
    let mut input = BytesMut::from(input);
    while let Ok(Some(item)) = rtsp::take(&mut input, 4096) {
        if let rtsp::WireItem::Message(message) = item
            && let Ok(request) = RtspRequest::parse(&message, Ipv4Addr::LOCALHOST.into())
        {
            let url = request.location.url(Some(0));
            black_box(packed::split_target(&url).map(|(.., query)| QualitySelector::parse(query)));
        }
    }
}

/// RTP and RTCP packets of source 1, each after a byte with its length.
fn rtp(input: &[u8]) {
    let (mut receiver, mut input, mut now) = (
        Receiver::new([(1, 0)].into_iter(), true),
        Bytes::copy_from_slice(input),
        NOW,
    );
    while let Some(&length) = input.first() {
        let packet = input
            .split_to(input.len().min(1 + usize::from(length)))
            .split_off(1);
        now = now + Duration::from_millis(400);
        receiver.take(
            packet.get(1).is_some_and(|kind| (200..=204).contains(kind)),
            &packet,
            now,
        );
        black_box((
            receiver.release(now),
            receiver.receptions(now),
            receiver.settled(),
            receiver.tallies(),
        ));
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn no_kept_input_or_cut_of_one_breaks_its_parser() {
        for (name, parser) in super::ALL {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("tests/fuzz/inputs")
                .join(name);
            let files: Vec<_> = fs::read_dir(folder).unwrap().flatten().collect();
            assert!(!files.is_empty(), "{name}");
            for file in files {
                println!("{}", file.path().display());
                let input = fs::read(file.path()).unwrap();
                (0..=8).for_each(|eighths| parser(&input[..input.len() * eighths / 8]));
            }
        }
    }
}
