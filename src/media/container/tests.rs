//! Files that are built by hand, for what no encoder at hand writes, and random damage to them.

use super::memory::MemoryFile;

fn probed(bytes: &[u8]) -> MemoryFile<'_> {
    MemoryFile::probed(bytes, bytes.len() as u64, u64::MAX)
}

#[track_caller]
fn assert_lasts(file: &MemoryFile<'_>, seconds: f64) {
    let found = file.timing.get().expect("a timing").duration.as_secs_f64();
    assert!((found / seconds - 1.0).abs() < 0.02, "{found} s");
}

fn element(id: &[u8], body: &[u8]) -> Vec<u8> {
    [id, &(1 << 56 | body.len() as u64).to_be_bytes(), body].concat()
}

/// About 400 kB.
fn matroska(duration: &[u8], scale: u32, track_types: &[u8]) -> Vec<u8> {
    let info = [
        element(b"\x2a\xd7\xb1", &scale.to_be_bytes()),
        element(b"\x44\x89", duration),
    ];
    let entry = |kind: &u8| element(b"\xae", &element(b"\x83", &[*kind]));
    let entries: Vec<u8> = track_types.iter().flat_map(entry).collect();
    let segment = [
        element(b"\xec", &[0; 100]),
        element(b"\x16\x54\xae\x6b", &entries),
        element(b"\x15\x49\xa9\x66", &info.concat()),
        element(b"\x1f\x43\xb6\x75", &vec![0; 400_000]),
    ];
    [
        element(b"\x1a\x45\xdf\xa3", &element(b"\x42\x82", b"webm")),
        element(b"\x18\x53\x80\x67", &segment.concat()),
    ]
    .concat()
}

/// A hundred packets a second, each after a `prefix`. Every tenth has a PCR.
fn transport_stream(prefix: &[u8], first_tick: u64, seconds: u64) -> Vec<u8> {
    let packet = |index: u64| {
        let mut packet = vec![0x47, 0x01, 0x00, 0x10];
        if index.is_multiple_of(10) {
            let ticks = (first_tick + index * 900) % (1 << 33);
            packet[3] = 0x30;
            packet.extend([7, 0x10]);
            packet.extend(&(ticks << 15).to_be_bytes()[2..]);
        }
        packet.resize(188, 0xff);
        [prefix, &packet].concat()
    };
    (0..seconds * 100).flat_map(packet).collect()
}

/// Stereo frames of 24 ms, at 32 kbit/s if `is_quiet` and else at 128.
fn mp3(is_quiet: bool, count: usize) -> Vec<u8> {
    let (rates, size) = if is_quiet { (0x14, 96) } else { (0x94, 384) };
    let mut frame = vec![0xff, 0xfb, rates, 0x00];
    frame.resize(size, 0);
    frame.repeat(count)
}

/// A minute whose quiet middle misleads any sample, with this `header` in its first frame.
fn variable_mp3(header: &[&[u8]]) -> Vec<u8> {
    let mut file = [mp3(false, 500), mp3(true, 1500), mp3(false, 500)].concat();
    let header = header.concat();
    file[36..36 + header.len()].copy_from_slice(&header);
    file
}

#[test]
fn matroska_counts_its_duration_in_its_own_timestamp_scale() {
    let film = matroska(&60_000f64.to_be_bytes(), 1_000_000, &[2, 1]);
    let music = matroska(&4000f32.to_be_bytes(), 10_000_000, &[2, 17]);

    assert_lasts(&probed(&film), 60.0);
    assert_lasts(&probed(&film[..300_000]), 45.0);
    assert_lasts(&probed(&music), 40.0);
    assert!(probed(&music).is_audio_only.get() && !probed(&film).is_audio_only.get());
}

#[test]
fn an_absurd_or_short_duration_gives_no_timing() {
    for ticks in [f64::NAN, f64::INFINITY, -6e4, 0.0, 1e-300, 1e9, 29_000.0] {
        let file = matroska(&ticks.to_be_bytes(), 1_000_000, &[1]);
        assert_eq!(probed(&file).timing.get(), None, "{ticks}");
    }
    assert_eq!(probed(&transport_stream(&[], 0, 29)).timing.get(), None);
    assert_eq!(probed(&mp3(false, 1200)).timing.get(), None);
}

#[test]
fn a_transport_stream_may_wrap_around_and_begin_within_a_packet_of_any_size() {
    for prefix in [&[][..], &[0; 4], &[0x47, 0, 0, 0], &[0; 16]] {
        let file = transport_stream(prefix, (1 << 33) - 900_000, 40);
        assert_lasts(&probed(&file), 40.0);
        assert_lasts(&probed(&file[77..]), 40.0);
    }
}

#[test]
fn a_transport_stream_whose_timestamps_jump_is_judged_by_its_head() {
    let recording = |start: u64| transport_stream(&[], start * 90_000, 40);
    for starts in [&[0, 0][..], &[0; 3], &[0; 4], &[500, 0], &[0, 1000]] {
        let file: Vec<u8> = starts.iter().copied().flat_map(recording).collect();
        assert_lasts(&probed(&file), 40.0 * starts.len() as f64);
    }
}

#[test]
fn a_timing_from_the_head_alone_stays_open_to_correction() {
    for file in [transport_stream(&[], 0, 72), mp3(false, 3000)] {
        let guessed = MemoryFile::probed(&file, file.len() as u64, 100_000);
        assert_lasts(&guessed, 72.0);
        assert!(!guessed.timing.get().unwrap().is_exact);
        assert!(probed(&file).timing.get().unwrap().is_exact);
    }
}

#[test]
fn an_mp3_is_timed_by_the_frame_count_in_its_xing_or_vbri_header() {
    let (frames, bytes) = (2500u32.to_be_bytes(), 528_000u32.to_be_bytes());
    for header in [
        &[&b"Xing\0\0\0\x03"[..], &frames, &bytes][..],
        &[b"Info\0\0\0\x01", &frames],
        &[b"VBRI\0\x01\0\0\0\0", &bytes, &frames],
    ] {
        assert_lasts(&probed(&variable_mp3(header)), 60.0);
    }
}

#[test]
fn an_mp3_may_begin_within_a_frame_but_frames_in_another_container_do_not_count() {
    assert_lasts(&probed(&mp3(false, 2500)[100..]), 60.0);

    let interleaved = [mp3(false, 4), vec![1; 2000]].concat().repeat(500);
    assert_eq!(probed(&interleaved).timing.get(), None);
}

#[test]
fn tags_and_an_opening_silence_do_not_count_for_an_mp3s_bitrate() {
    let tag = [&b"ID3\x04\0\0\0\x20\0\0"[..], &vec![0x47; 1 << 19]].concat();
    let file = [tag.repeat(2), vec![0; 99], mp3(true, 99), mp3(false, 2000)].concat();

    assert_eq!(probed(&file).timing.get().unwrap().rate.0, 128_000);
}

/// [`MemoryFile::probed`] fails on an absurd timing, and on too many reads.
#[test]
fn damage_gives_a_believable_timing_or_none() {
    let files = [
        matroska(&60_000f64.to_be_bytes(), 1_000_000, &[1]),
        transport_stream(&[], 0, 40),
        variable_mp3(&[b"Xing\0\0\0\x01\0\0\x09\xc4"]),
    ];
    for (seed, whole) in (0..).zip(files) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut timed = 0;
        for _ in 0..300 {
            let mut file = whole[..random.usize(256..=whole.len())].to_vec();
            for _ in 0..random.usize(1..12) {
                file[random.usize(..256)] = random.u8(..);
            }
            let length = [file.len() as u64, random.u64(..1 << 40)][random.usize(..2)];
            let reach = [u64::MAX, random.u64(..1 << 20)][random.usize(..2)];
            timed += usize::from(
                MemoryFile::probed(&file, length, reach)
                    .timing
                    .get()
                    .is_some(),
            );
        }
        assert!((1..300).contains(&timed), "{timed} with seed {seed}");
    }
}
