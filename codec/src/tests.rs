//! The codec's promises, on made-up scenes and on the test vectors.

use std::fs;
use std::path::Path;

use fastrand::Rng;

use crate::motion::Motion;
use crate::range::{CERTAIN, Coder, Decoder, Encoder};
use crate::{Codec, Cpu, Error, HEADER_LENGTH, Size, lifting, picture};

/// A source, and a base that is a poor copy of it.
struct Scene {
    codec: Codec,
    source: Vec<u8>,
    base: Vec<u8>,
}

impl Scene {
    /// Waves with a grain on them, which drift by `speed` samples a frame.
    fn drifting(width: usize, height: usize, frames: usize, speed: usize) -> Self {
        let (size, mut source, mut base) = (Size { width, height }, Vec::new(), Vec::new());
        for frame in 0..frames {
            let shifts = [speed * frame, speed * frame / 2, speed * frame / 2];
            let planes = size.planes().into_iter().zip(shifts);
            let places =
                planes.flat_map(|(size, shift)| size.places().map(move |(x, y)| (x + shift, y)));
            for (x, y) in places {
                let wave = 128.0 + 50.0 * (x as f64 / 5.0).sin() + 40.0 * (y as f64 / 3.0).cos();
                let grain = Rng::with_seed((x * 1000 + y) as u64).u8(..16);
                source.push(wave as u8 + grain);
                base.push(wave as u8);
            }
        }
        let codec = Codec::new(size);
        Self {
            codec,
            source,
            base,
        }
    }

    /// Black and white at random, which takes every sum as far as it goes.
    fn harsh(width: usize, height: usize, frames: usize, random: &mut Rng) -> Self {
        let size = Size { width, height };
        let still: Vec<u8> = (0..size.picture_length())
            .map(|_| 255 * random.u8(..2))
            .collect();
        let base = still.repeat(frames);
        let source = base.iter().map(|sample| 255 - sample).collect();
        let codec = Codec::new(size);
        Self {
            codec,
            source,
            base,
        }
    }

    fn encode(&self, limit: usize) -> Vec<u8> {
        self.codec
            .encode(&self.source, &self.base, limit)
            .unwrap()
            .bytes
    }

    fn decode(&self, bytes: &[u8]) -> Vec<u8> {
        let mut pictures = self.base.clone();
        self.codec.decode(&mut pictures, bytes).unwrap();
        pictures
    }

    fn psnr(&self, bytes: &[u8]) -> f64 {
        let pictures = self.decode(bytes);
        let errors = pictures
            .iter()
            .zip(&self.source)
            .map(|(a, b)| f64::from(a.abs_diff(*b)).powi(2));
        10.0 * (65_025.0 * pictures.len() as f64 / errors.sum::<f64>()).log10()
    }
}

#[test]
fn any_size_and_any_length_of_group_comes_close_to_its_source() {
    let shapes = [
        (1, 1, 1),
        (2, 2, 64),
        (15, 17, 2),
        (16, 16, 3),
        (33, 7, 12),
        (50, 38, 21),
        (301, 3, 5),
    ];
    for (width, height, frames) in shapes {
        let scene = Scene::drifting(width, height, frames, 2);
        let psnr = scene.psnr(&scene.encode(usize::MAX));
        assert!(psnr > 45.0, "{width}x{height}x{frames}: {psnr} dB");
    }
}

#[test]
fn the_greatest_possible_residual_is_coded_too() {
    let scene = Scene::harsh(24, 24, 64, &mut Rng::with_seed(1));
    assert!(scene.psnr(&scene.encode(usize::MAX)) > 45.0);
}

#[test]
fn more_bytes_give_a_better_picture() {
    let scene = Scene::drifting(64, 48, 10, 3);
    let bytes = scene.encode(usize::MAX);
    let cuts = (0..=20).map(|step| bytes.len() * step * step / 400);
    let qualities: Vec<f64> = cuts.map(|cut| scene.psnr(&bytes[..cut])).collect();
    assert!(qualities.is_sorted_by(|a, b| a < b), "{qualities:?}");
}

#[test]
fn what_moves_with_the_base_is_coded_about_once() {
    let length = |frames| Scene::drifting(160, 32, frames, 2).encode(usize::MAX).len();
    assert!(length(9) < 4 * length(1), "{} and {}", length(9), length(1));
}

#[test]
fn a_limit_is_kept_and_gives_what_a_cut_would() {
    let scene = Scene::drifting(48, 32, 6, 1);
    let whole = scene.encode(usize::MAX);
    for limit in [0, 4, 9, 100, 1001] {
        let limited = scene
            .codec
            .encode(&scene.source, &scene.base, limit)
            .unwrap();
        let length = limit.max(HEADER_LENGTH);
        assert_eq!(limited.bytes.len(), length);
        assert!(limited.pass_ends.is_sorted() && limited.pass_ends.last() == Some(&length));
        assert!(scene.decode(&limited.bytes) == scene.decode(&whole[..length]));
    }
}

#[test]
fn vector_instructions_give_the_same_bytes_as_portable_code() {
    for mut scene in [
        Scene::drifting(70, 50, 9, 5),
        Scene::harsh(40, 24, 7, &mut Rng::with_seed(2)),
    ] {
        let bytes = scene.encode(20_000);
        let pictures = scene.decode(&bytes);
        scene.codec.cpu = Cpu::PORTABLE;
        assert!(scene.encode(20_000) == bytes && scene.decode(&bytes) == pictures);
    }
}

#[test]
fn damaged_bytes_do_not_panic_and_leave_the_next_group_alone() {
    let mut random = Rng::with_seed(3);
    for scene in [
        Scene::drifting(20, 18, 5, 4),
        Scene::harsh(16, 16, 9, &mut random),
    ] {
        let bytes = scene.encode(3000);
        let intact = scene.decode(&bytes);
        for _ in 0..100 {
            let mut damaged = bytes.clone();
            let from = random.usize(HEADER_LENGTH..bytes.len().min(200));
            match random.u8(..3) {
                0 => damaged[from] ^= 1 << random.u8(..8),
                1 => random.fill(&mut damaged[from..]),
                _ => damaged[from..].fill(255 * random.u8(..2)),
            }
            scene.decode(&damaged);
        }
        assert!(scene.decode(&bytes) == intact);
    }
}

#[test]
fn another_base_and_a_wrong_shape_are_refused_and_left_as_they_are() {
    let scene = Scene::drifting(16, 16, 4, 1);
    let (bytes, mut pictures) = (scene.encode(500), scene.base.clone());
    pictures[700] ^= 1;
    let before = pictures.clone();

    assert_eq!(
        scene.codec.decode(&mut pictures, &bytes),
        Err(Error::OtherBase)
    );
    assert_eq!(
        scene.codec.decode(&mut pictures[1..], &bytes),
        Err(Error::Shape)
    );
    assert_eq!(scene.codec.decode(&mut [], &bytes), Err(Error::Shape));
    assert_eq!(
        scene.codec.decode(&mut vec![0; 65 * 384], &bytes),
        Err(Error::Shape)
    );
    for (width, height) in [(0, 16), (usize::MAX, usize::MAX)] {
        assert_eq!(
            Codec::new(Size { width, height }).decode(&mut pictures, &bytes),
            Err(Error::Shape)
        );
    }
    assert!(pictures == before);
}

#[test]
fn lifting_is_undone_exactly() {
    let (scene, mut random) = (Scene::drifting(40, 40, 11, 7), Rng::with_seed(4));
    let motion = Motion::of(
        Cpu::detect(),
        &picture::split(&scene.base, scene.codec.size),
    );
    let mut frames = vec![picture::zero_residual(scene.codec.size); 11];
    for plane in frames.iter_mut().flatten() {
        plane.samples.fill_with(|| random.i16(..));
    }
    let samples = |frames: &[picture::Residual]| -> Vec<i16> {
        frames
            .iter()
            .flatten()
            .flat_map(|plane| plane.samples.clone())
            .collect()
    };
    let before = samples(&frames);

    lifting::analyse(Cpu::detect(), &motion, &mut frames);
    assert!(samples(&frames) != before);
    lifting::synthesise(Cpu::detect(), &motion, &mut frames);
    assert!(samples(&frames) == before);
}

#[test]
fn a_cut_range_code_gives_a_prefix_of_its_decisions() {
    let mut random = Rng::with_seed(5);
    let draw = |_| {
        let probability = [1, CERTAIN - 1, random.u32(1..CERTAIN)][random.usize(..3)];
        (
            probability,
            random.u32(..CERTAIN) < probability.clamp(2000, 63_000),
        )
    };
    let decisions: Vec<(u32, bool)> = (0..2000).map(draw).collect();
    let mut encoder = Encoder::new(Vec::new(), usize::MAX);
    for (probability, truth) in &decisions {
        encoder.code(*probability, *truth);
    }
    let bytes = encoder.finish();

    let counts = (0..=bytes.len()).map(|cut| {
        let mut decoder = Decoder::new(&bytes[..cut]);
        let decoded = decisions
            .iter()
            .map_while(|(probability, truth)| Some((decoder.code(*probability, false)?, *truth)));
        decoded
            .inspect(|(decoded, truth)| assert_eq!(decoded, truth))
            .count()
    });
    let counts: Vec<usize> = counts.collect();
    assert!(counts.is_sorted() && counts.last() == Some(&decisions.len()));
}

#[test]
fn the_test_vectors_decode_to_their_checksums_on_every_path() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("vectors");
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    assert!(table.lines().count() > 20);
    for line in table.lines().skip(1) {
        let [name, width, height, length, checksum] = line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{line}");
        };
        let [width, height, length] = [width, height, length].map(|cell| cell.parse().unwrap());
        let read = |extension| fs::read(folder.join(name).with_extension(extension)).unwrap();
        for cpu in [Cpu::detect(), Cpu::PORTABLE] {
            let (size, mut pictures) = (Size { width, height }, read("yuv"));
            Codec { size, cpu }
                .decode(&mut pictures, &read("group")[..length])
                .unwrap();
            assert_eq!(
                format!("{:08x}", crc32fast::hash(&pictures)),
                checksum,
                "{line}"
            );
        }
    }
}
