//! The computations that decide how fast strata is off the hit path, each as one step to repeat.

use std::hint::black_box;

use crate::config::{PolicyName, Settings};
use crate::geometry::Geometry;
use crate::ids::{ObjectId, SegmentId, TitleId, TrackId, Version};
use crate::media::Medium;
use crate::media::mp4::Sample;
use crate::media::packed::{FrameIndex, PackedManifest, PackedTitle};

use crate::plan::blocking::{Blocking, Traffic};
use crate::policy::{self, CacheBudget, Policy, Purpose, Reach, Segment};
use crate::time::Time;
use crate::units::Rate;

const BLOCK: u64 = 256 << 10;
const SEGMENTS: u32 = 10;
const FRAMES_IN_A_CHUNK: usize = 12;

/// With room for so many `titles`.
pub(super) fn policy(name: PolicyName, titles: u64) -> Box<dyn Policy> {
    let capacity = titles * (BLOCK << (SEGMENTS - 1));
    policy::new(
        name,
        CacheBudget {
            capacity,
            opening_share: 0.1,
            geometry: Geometry::new(BLOCK),
        },
    )
}

/// One viewing of all of a title of 128 MiB.
pub(super) fn watch(policy: &mut (dyn Policy + 'static), number: u64, now: Time) {
    let (title, track) = (TitleId(number), TrackId(0));
    policy.begin(title, Purpose::Viewing, now);
    for index in 0..SEGMENTS {
        let bytes = Geometry::new(BLOCK).segment_bytes(index, None);
        let segment = Segment {
            id: SegmentId {
                object: ObjectId(number),
                version: Version(0),
                index,
            },
            track,
            start: bytes.start,
            end: bytes.end,
            charge: bytes.end - bytes.start,
            opening: index < 6,
            is_brief: false,
            is_upper: false,
            medium: Medium::Video,
        };
        policy.reach(
            title,
            Reach {
                track,
                stretch: index,
                bytes: segment.charge,
            },
            now,
        );
        black_box(policy.offer(title, segment, now));
    }
    black_box(policy.end(title));
}

/// One viewing under the policy of that `name`, in a full cache with room for a tenth of the `titles`.
pub fn viewing(name: &str, titles: u64) -> impl FnMut() + use<> {
    let settings = Settings::from_flags(&[("policy", name.into())]);
    let name = settings.expect("it is a policy's name").policy;
    let (mut policy, mut random, mut now) = (
        policy(name, titles / 10),
        fastrand::Rng::with_seed(1),
        Time(0),
    );
    let mut step = move || {
        now.0 += 1_000_000;
        // Zipf's law with an exponent of 0.8.
        watch(
            &mut *policy,
            (random.f64().powi(5) * titles as f64) as u64,
            now,
        );
    };
    (0..titles).for_each(|_| step());
    step
}

/// The demo's FGS title, with so many frames of random sizes.
fn fgs_title(frames: usize) -> PackedTitle {
    let text = include_bytes!("../cli/demo-media/fgs.strata/manifest.json");
    let mut manifest = PackedManifest::parse(text).expect("the demo's manifest is sound");
    let (duration, mut random) = (
        manifest.layers[0].format.timescale / 25,
        fastrand::Rng::with_seed(1),
    );
    (manifest.audio, manifest.max_rate) = (None, None);
    let pieces = manifest.layers.iter_mut().map(|layer| {
        let sizes: Vec<u32> = (0..frames).map(|_| random.u32(1000..2600)).collect();
        layer.file.size = sizes.iter().copied().map(u64::from).sum();
        sizes
    });
    let index = FrameIndex {
        pieces: pieces.collect(),
        frames: (0..frames)
            .map(|frame| Sample {
                duration,
                is_key: frame % 48 == 0,
                ..Sample::default()
            })
            .collect(),
        chunks: vec![FRAMES_IN_A_CHUNK as u32; frames / FRAMES_IN_A_CHUNK],
        ..FrameIndex::default()
    };
    PackedTitle::new(manifest, index).expect("the index fits the manifest")
}

/// Cuts half a second of an FGS title to 2 Mbit/s, and joins the slices.
pub fn fgs_cut() -> impl FnMut() {
    let title = fgs_title(100 * FRAMES_IN_A_CHUNK);
    let assembly = title.assemble(title.cut_to_rate(Rate(2_000_000)));
    let layers: Vec<_> = (0..assembly.cut.files())
        .map(|layer| vec![1; title.offset(layer, 1) as usize])
        .collect();
    move || {
        drop(black_box(assembly.join(
            0,
            &assembly.slices(&title, 0),
            &layers,
        )))
    }
}

/// Lays out the MP4 of an FGS title at 2 Mbit/s, with all its tables.
pub fn mp4_assembly(minutes: usize) -> impl FnMut() {
    let title = fgs_title(minutes * 60 * 25);
    move || {
        drop(black_box(
            title.assemble(title.cut_to_rate(Rate(2_000_000))),
        ))
    }
}

/// The blocking of a hundred rates, from 0.1 to 10 Mbit/s, whose load just fills a link of `capacity` bit/s.
pub fn kaufman_roberts(capacity: f64) -> impl FnMut() {
    let rates = (1..=100).map(|step| f64::from(step) * 1e5);
    let traffic: Vec<_> = rates
        .map(|rate| Traffic {
            rate,
            load: capacity / 100.0 / rate,
        })
        .collect();
    move || _ = black_box(Blocking::new(capacity, &traffic).of(2e6))
}
